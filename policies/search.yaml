# A search engine: immutable segments, small random reads, and a few files that
# every query needs.
dirs: [/var/cache/tiercache]

origins:
  index:
    url: s3://my-bucket/indices
    list_ttl: 1m      # a commit names the files, so listings are for tools
    shard_depth: 2    # index name, then shard number

tier1:
  capacity: 40% # of memory; leave the rest to the engine's heap
  ttl: 30m
  eviction: lfu # one large query must not flush the rest

tier2:
  capacity: 80% # of the disk
  ttl: 7d

# A segment's files begin with "_" and are never rewritten. Other names, such as
# segments_N, are confirmed at each open. Only the first rule that matches applies.
# A new index must get a new path, as one with a UUID in it does. If yours reuse paths,
# take out "revalidate: never".
rules:
  # Term indexes and segment metadata are small, and on the path of every query.
  - {match: "**/*.{tip,si,fnm,cfe}", pin: true, revalidate: never}
  # Opening a segment reads its header and its footer.
  - {match: "**/*.cfs", prefetch: {head: 256KiB, tail: 256KiB}, revalidate: never}
  - {match: "**/_*", revalidate: never}
