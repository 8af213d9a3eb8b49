"""usage: lakehouse.py JOB FIRST SECOND. Runs a job that takes turns on two endpoints, and prints what it reads."""
import os, sys

import numpy

job, *endpoints = sys.argv[1:]
TABLE = "s3://bucket/table"


def options(turn):
    return {"endpoint": endpoints[turn % 2], "allow_http": "true", "region": "us-east-1"}


def query(turn, version=None):
    from deltalake import DeltaTable, QueryBuilder
    table = DeltaTable(TABLE, version, storage_options=options(turn))
    rows = QueryBuilder().register("t", table).execute("select count(*), sum(n) from t").read_all()
    print(*(rows.column(i)[0].as_py() for i in range(2)), table.version())
    return table


def write(turn, numbers, mode="append", **more):
    from arro3.core import Array, DataType, Table
    from deltalake import write_deltalake
    columns = {"n": Array.from_numpy(numbers)}
    if "partition_by" in more:
        columns["p"] = Array([["a b", "c+d", "é%"][n % 3] for n in numbers], DataType.string())
    write_deltalake(TABLE, Table.from_pydict(columns), mode=mode, storage_options=options(turn), **more)


def delta():
    for turn in range(4):
        write(turn, numpy.arange(1000) + turn, partition_by=["p"])
        table = query(turn + 1)
    table.delete("n < 100")
    query(1).optimize.compact()
    query(0).create_checkpoint()
    query(1, version=1)
    write(0, numpy.arange(10), "overwrite", partition_by=["p"])
    print(len(query(1).vacuum(0, dry_run=False, enforce_retention_duration=False)))
    query(0)


def large_table():
    random = numpy.random.default_rng(1)
    for rows in 2_900_000, 100_000:  # the first goes in parts
        write(0, random.integers(1 << 62, size=rows))
    query(1)


def zarr():
    import zarr
    stores = [zarr.storage.FsspecStore.from_url("s3://bucket/array", {"endpoint_url": url}) for url in endpoints]
    zarr.create_array(stores[0], shape=(0,), chunks=(30,), shards=(300,), dtype="int64")
    for turn in 1, 0, 0, 1, 0, 1:
        zarr.open_array(stores[turn]).append(numpy.arange(70) + turn)
        for store in stores:
            array = zarr.open_array(store)
            print(array.shape, array[:].sum(), array[65])


globals()[job]()
sys.stdout.flush()
os._exit(0)  # the libraries' threads may abort a regular exit
