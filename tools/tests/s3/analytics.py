"""Parquet through the S3 front, with Dask and DuckDB. `objects.rs` runs each step."""

import json
import os
import sys

import numpy
import pyarrow
import pyarrow.fs
import pyarrow.parquet
from dask import dataframe, distributed

COLUMNS = [f"c{nth}" for nth in range(10)]


def make(folder, files):
    """Each file has 64 MB."""
    os.makedirs(folder)
    for nth in range(int(files)):
        numbers = numpy.random.default_rng(nth).integers(0, 1 << 62, (len(COLUMNS), 800_000))
        table = pyarrow.table(dict(zip(COLUMNS, numbers)))
        pyarrow.parquet.write_table(table, f"{folder}/{nth}.parquet", use_dictionary=False)


def local(folder):
    return (dataframe.read_parquet(folder) % 1000).sum().compute().to_dict()


def own_file(key):
    """It runs in a worker, whose variables name the agent of its own device."""
    endpoint, region = os.environ["AWS_ENDPOINT_URL"], os.environ["AWS_DEFAULT_REGION"]
    agent = pyarrow.fs.S3FileSystem(endpoint_override=endpoint, region=region)
    return pyarrow.parquet.read_table(key, filesystem=agent).to_pandas() % 1000


def cluster(files, *devices):
    spec = {
        "cls": distributed.Scheduler,
        "options": {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    options = {"host": "127.0.0.1", "nthreads": 1, "dashboard": False}
    workers = {
        nth: {"cls": distributed.Nanny, "options": {**options, "env": json.loads(variables)}}
        for nth, variables in enumerate(devices)
    }
    with distributed.SpecCluster(workers, spec) as running, distributed.Client(running):
        keys = [f"lake/{nth}.parquet" for nth in range(int(files))]
        frame = dataframe.from_map(own_file, keys, meta=dict.fromkeys(COLUMNS, "int64"))
        return frame.sum().compute().to_dict()


def one_column():
    import duckdb
    import duckdb_extensions

    duckdb_extensions.import_extension("httpfs")
    host = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")
    duckdb.sql(f"""
        LOAD httpfs;
        CREATE SECRET (TYPE s3, ENDPOINT '{host}', URL_STYLE 'path', USE_SSL false,
            KEY_ID '{os.environ["AWS_ACCESS_KEY_ID"]}',
            SECRET '{os.environ["AWS_SECRET_ACCESS_KEY"]}');
        COPY (SELECT sum(c3 % 1000)::BIGINT AS c3 FROM 's3://lake/*.parquet')
            TO 's3://lake/out/total.parquet'
    """)
    return duckdb.sql("FROM 's3://lake/out/total.parquet'").fetchone()[0]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
