"""Writes as a job does. Takes what to do, and the URL of a new file."""
import os
import random
import sys
import time

from XRootD import client
from XRootD.client.flags import OpenFlags


def ok(answer):
    status, result = answer
    assert status.ok, status.message
    return result


def scatter(f):
    """Writes ranges twice or never, reads them back, and leaves a copy at the path that follows."""
    seeded, model = random.Random(1), bytearray()
    for step in range(60):
        offset, data = seeded.randrange(20 << 20), seeded.randbytes(seeded.choice([1, 5000, 700_000]))
        ok(f.write(data, offset) if offset else f.write(data))
        model.extend(bytes(max(offset + len(data) - len(model), 0)))
        model[offset:offset + len(data)] = data
        at = seeded.randrange(len(model))
        assert ok(f.read(at, 300_000)) == model[at:at + 300_000]
        if step % 20 == 0:
            ok(f.sync())
    assert [c.buffer for c in ok(f.vector_read([(offset, 1), (5, 70_000)]))] == [data[:1], model[5:70_005]]
    model.extend(bytes(1000))
    ok(f.truncate(len(model)))
    assert ok(f.stat(force=True)).size == len(model)
    with open(sys.argv[3], "wb") as copy:
        copy.write(model)


def die(f):
    """Writes several parts, and ends with no close when its input does."""
    for part in range(20):
        ok(f.write(os.urandom(1 << 20), part << 20))
    sys.stdin.read()
    os._exit(0)


def small(f):
    data = os.urandom(4096)
    for i in range(10_000):
        ok(f.write(data, i * len(data)))


def last(f):
    """Writes in one go as much as the last part of small has."""
    ok(f.write(bytes(10_000 * 4096 % (8 << 20))))


began, file = time.time(), client.File()
ok(file.open(sys.argv[2], OpenFlags.NEW))
globals()[sys.argv[1]](file)
ok(file.close())
print(time.time() - began)
