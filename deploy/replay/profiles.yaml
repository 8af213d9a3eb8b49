# The first file profile whose regular expression matches a name applies. It
# picks one of its access profiles for each open, by weight.
files:
  - match: '\.root$'
    access: {analysis: 4, copy: 1}
  - match: ''
    access: {copy: 3, lookups: 1}

# A distribution picks a line by weight (1 if left out), and then its size, or
# one from there up to "to".
access:
  copy:
    fraction: 1
    rate: 2MB/s
    request_size: [{size: 1MiB}]
  analysis:
    fraction: 0.3
    rate: 300KB/s
    request_size:
      - {size: 16KiB, to: 128KiB, weight: 3}
      - {size: 512KiB}
    seek: # from the end of one read to the start of the next
      - {size: 0, weight: 5}
      - {size: 64KiB, to: 2MiB, weight: 4}
      - {size: -4MiB, to: 0}
  lookups:
    fraction: 1.5 # more than the file: it wraps around
    rate: 200KB/s
    request_size: [{size: 8KiB, to: 64KiB}]
    seek: [{size: -1MiB, to: 1MiB}]
