# Columnar analytics: large files, read a footer first and then long column chunks.
dirs: [/var/cache/tiercache]
block_size: 1MiB # fewer, larger requests

origins:
  lake:
    url: s3://my-bucket/warehouse
    list_ttl: 30s # planning lists the same partitions again and again
    shard_depth: 2 # database, then table

tier1:
  capacity: 15% # the engine needs the memory more
  ttl: 5m

tier2:
  capacity: 80%
  ttl: 3d

admission:
  buffer: 1GiB # many streams read ahead at once

rules:
  # Shuffle and spill files are read once.
  - {match: "**/_temporary/**", cache: false}
  # Spark, Delta and Iceberg put a UUID in the name of each data file and manifest, so
  # those never change. All other names, such as _last_checkpoint, are confirmed at each open.
  # A cached data file can still be read after it has been deleted.
  - {match: "**/*-????-????-????-*.parquet", prefetch: {format: parquet}, revalidate: never}
  - {match: "**/*-????-????-????-*.orc", prefetch: {tail: 1MiB}, revalidate: never}
  - {match: "**/metadata/*-????-????-????-*.{avro,json}", revalidate: never}
  - {match: "**/*.parquet", prefetch: {format: parquet}}
  - {match: "**/*.orc", prefetch: {tail: 1MiB}}

quotas:
  # Ad hoc work may use idle space, but gives it back first.
  - {match: "lake/scratch/**", share: 10%}
