"""Byte hit ratio beside plain LRU. It is negative where more is fetched than is read."""

from pathlib import Path
from random import Random

from . import lru, workloads
from .client import connect
from .origin import add_sparse_file, run_origin
from .proxy import run_proxy
from .table import print_table
from .workloads import CACHE_SIZE, Read

SEED = 1
WORKLOADS = {
    "Zipf": workloads.zipf,
    "Video watched in part": workloads.video,
    "Scan over a hot set": workloads.scan,
}
# Between its default watermarks, the cache is this full on average.
AVERAGE_FILL = 0.85


def run(scratch: Path) -> None:
    columns = {}
    for name, workload in WORKLOADS.items():
        reads = list(workload(Random(SEED)))
        fetched = {
            "rangecache": bytes_fetched(scratch / workload.__name__, reads),
            "Whole-object LRU": lru.bytes_fetched(reads, CACHE_SIZE),
            f"Whole-object LRU, {AVERAGE_FILL:.0%} of the size": lru.bytes_fetched(
                reads, int(AVERAGE_FILL * CACHE_SIZE)
            ),
        }
        if any(read.span for read in reads):
            home = scratch / f"{workload.__name__}-exact"
            fetched["rangecache, no read-ahead"] = bytes_fetched(home, reads, "--read-ahead", "0")
        total = sum(read.size for read in reads)
        columns[name] = {label: f"{1 - part / total:.1%}" for label, part in fetched.items()}
    print_table("Byte hit ratio", columns)


def bytes_fetched(home: Path, reads: list[Read], *flags: str) -> int:
    with run_origin(home / "origin") as origin:
        for file in {read.file for read in reads}:
            add_sparse_file(origin, file.path, file.size)
        with run_proxy(home, origin, "--max-size", str(CACHE_SIZE), *flags) as proxy:
            proxy.wait_until_loaded()
            with connect(proxy.url) as client:
                for read in reads:
                    if client.drain(read.file.path, read.span) != read.size:
                        raise RuntimeError(f"wrong length for {read}")
        return origin.body_bytes_sent()
