"""DuckDB runs the SQL in its argument, and prints the rows of the last statement."""

import sys
from pathlib import Path

import duckdb
import duckdb_extension_httpfs

database = duckdb.connect(config={"autoinstall_known_extensions": False})
extension = next(Path(duckdb_extension_httpfs.__path__[0]).rglob("httpfs.duckdb_extension"))
database.load_extension(str(extension))
print(database.execute(sys.argv[1]).fetchall())
