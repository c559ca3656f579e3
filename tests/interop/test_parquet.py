"""pyarrow reads two columns of a Parquet file, and little else leaves the origin."""

import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.implementations.http import HTTPFileSystem

from harness.nginx import Nginx
from harness.proxy import FILL_BELOW, Proxy

COLUMNS = [f"c{number}" for number in range(32)]
WANTED = ["c5", "c20"]
ROW_GROUPS = 4
ROWS_PER_GROUP = 50_000
BLOCK = 16 << 10
# pyarrow reads this much of the end to find the footer.
FOOTER = 64 << 10


def make_table(path: Path) -> None:
    rows, source = ROW_GROUPS * ROWS_PER_GROUP, random.Random(0)
    arrays = [
        pa.Array.from_buffers(pa.int64(), rows, [None, pa.py_buffer(source.randbytes(8 * rows))])
        for _ in COLUMNS
    ]
    table = pa.table(arrays, names=COLUMNS)
    pq.write_table(table, path, row_group_size=ROWS_PER_GROUP, use_dictionary=False)


def wanted_chunk_sizes(path: Path) -> list[int]:
    metadata = pq.read_metadata(path)
    return [
        metadata.row_group(group).column(COLUMNS.index(name)).total_compressed_size
        for group in range(ROW_GROUPS)
        for name in WANTED
    ]


def test_two_columns_cost_little_more_than_their_size(nginx: Nginx, proxy: Proxy) -> None:
    path = nginx.files / "table.parquet"
    make_table(path)
    size = path.stat().st_size
    assert size > FILL_BELOW
    expected = pq.ParquetFile(path).read(WANTED)

    def read() -> int:
        # fsspec's own read-ahead would be counted against the proxy.
        with HTTPFileSystem().open(f"{proxy.url}/table.parquet", cache_type="none") as file:
            assert pq.ParquetFile(file).read(WANTED).equals(expected)
        return nginx.body_bytes_sent()

    crossed = read()
    chunks = wanted_chunk_sizes(path)
    print(
        f"Parquet: {crossed:,} of {size:,} bytes crossed ({crossed / size:.1%});"
        f" the two columns hold {sum(chunks):,}"
    )
    # Each read is widened to a block edge at both ends.
    assert sum(chunks) <= crossed <= sum(read + 2 * BLOCK for read in [*chunks, FOOTER])
    assert read() == crossed
