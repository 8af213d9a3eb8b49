# A site's proxy for a distant store: high latency, a shared link, and bytes that
# are dear to fetch twice.
dirs: [/var/cache/tiercache]
block_size: 1MiB

origins:
  remote:
    url: https://data.example.org/store
    revalidate: 1h # a published file is seldom replaced
    stale_if_error: 1d # jobs go on while the link is down
    list_ttl: 10m
    missing_ttl: 30s
    shard_depth: 1
    timeout: 60s   # a tape-backed store is slow to its first byte
    retry_for: 2m

tier1:
  capacity: 20%

tier2:
  capacity: 80%
  ttl: never # evict only for room

lifecycle:
  schedule: "@every 1m"

admission:
  download_rate: 1GB/s # leave some of a 10 Gbit/s link to others
  buffer: 1GiB

rules:
  # An experiment's data files never change.
  - {match: "**/*.root", revalidate: never}

server:
  listen: 127.0.0.1:8480
