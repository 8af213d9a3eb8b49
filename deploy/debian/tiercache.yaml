# Every key is in /usr/share/doc/tiercache/docs/configuration.md. After a change:
#   tiercache config check /etc/tiercache/tiercache.yaml && systemctl reload-or-restart tiercache

# One directory on each disk. The unit must name any other in ReadWritePaths.
dirs: [/var/cache/tiercache]

origins:
  # To try it: curl http://127.0.0.1:8480/data/doc/README.md
  doc: {url: "file:///usr/share/doc/tiercache"}
  # lake:
  #   url: s3://bucket/prefix
  #   region: eu-west-1
  #   revalidate: never  # if its files never change
  # site: {url: "root://origin.example.org//store"}

tier1:
  capacity: 25%    # of memory
tier2:
  capacity: 10GiB  # or a share of the disks

server:
  listen: 127.0.0.1:8480  # also the dashboard. Any address but loopback needs tokens
  # tokens: {read: {file: /etc/tiercache/read-token}}
  # With tokens, s3 also needs keys, and xroot needs tls.
  # s3: {listen: "127.0.0.1:8482"}
  # xroot: {listen: "127.0.0.1:1094"}
