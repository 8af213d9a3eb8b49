"""Reads the file at the URL that is its argument, and prints a digest of each result."""
import hashlib
import random
import sys

from XRootD import client


def show(what, status, data):
    print(what, status.ok, status.errno, hashlib.md5(data or b"").hexdigest())


with client.File() as f:
    show("open", f.open(sys.argv[1])[0], b"")
    size = f.stat(force=True)[1].size
    show("all", *f.read())
    for offset, length in (0, 1), (262143, 2), (size - 5, 100), (size + 5, 100):
        show("read", *f.read(offset, length))
    rand = random.Random(1)
    scattered = [(rand.randrange(size - 5000), rand.randrange(1, 5000)) for _ in range(1024)]
    for chunks in scattered, [(i, 2097136) for i in range(6)], [(7, 9), (0, 20)]:
        status, got = f.vector_read(chunks)
        show("vector", status, b"".join(chunk.buffer for chunk in got.chunks))
    print("past the end", f.vector_read([(size - 1, 2)])[0].ok)
