"""DuckDB sums a column over a glob. Arguments: the S3 endpoint and the glob."""

import os
import sys
from pathlib import Path

import duckdb
import duckdb_extension_httpfs

endpoint, glob = sys.argv[1:]
database = duckdb.connect(config={"autoinstall_known_extensions": False})
extension = next(Path(duckdb_extension_httpfs.__path__[0]).rglob("httpfs.duckdb_extension"))
database.load_extension(str(extension))
database.execute(
    f"""CREATE SECRET (TYPE s3, ENDPOINT '{endpoint.removeprefix("http://")}', URL_STYLE 'path',
    USE_SSL false, KEY_ID '{os.environ["AWS_ACCESS_KEY_ID"]}',
    SECRET '{os.environ["AWS_SECRET_ACCESS_KEY"]}')"""
)
print(database.execute("SELECT sum(n) FROM read_parquet(?)", [glob]).fetchall()[0][0])
