"""The rate at which write-back accepts a large PUT, beside a plain write and fsync."""

import os
import shutil
import time
from pathlib import Path
from statistics import median

from .client import connect
from .content import check, pieces
from .origin import run_origin
from .proxy import run_proxy
from .table import mib, print_table

SIZE = int(os.environ.get("BENCH_UPLOAD_MIB", "1024")) << 20
LAPS = 3


def write_plainly(home: Path) -> float:
    began = time.monotonic()
    with (home / "file").open("wb") as file:
        file.writelines(pieces(range(SIZE)))
        file.flush()
        os.fsync(file.fileno())
    return time.monotonic() - began


def accept(home: Path) -> float:
    """The origin is down, so that no delivery competes."""
    with run_origin(home / "origin") as origin:
        origin.stop()
        flags = ("--write-back", "--max-size", str(2 * SIZE + (64 << 20)))
        with run_proxy(home, origin, *flags, logging=True) as proxy, connect(proxy.url) as client:
            proxy.wait_until_loaded()
            began = time.monotonic()
            client.put("/file", pieces(range(SIZE)), SIZE)
            seconds = time.monotonic() - began
            check(client, "/file", SIZE)
    return seconds


def run(scratch: Path) -> None:
    ways = {"Write and fsync": write_plainly, "PUT until 202": accept}
    rates: dict[str, list[float]] = {name: [] for name in ways}
    home = scratch / "lap"
    for _ in range(LAPS):
        for name, way in ways.items():
            home.mkdir()
            os.sync()
            rates[name].append(SIZE / way(home))
            shutil.rmtree(home)
    plain = median(rates["Write and fsync"])
    columns = {
        name: {
            f"Median of {LAPS}": f"{mib(median(laps))}/s",
            "Slowest": f"{mib(min(laps))}/s",
            "Fastest": f"{mib(max(laps))}/s",
            "Share of the plain rate": f"{median(laps) / plain:.0%}",
        }
        for name, laps in rates.items()
    }
    print_table(f"Storing {mib(SIZE)}", columns)
