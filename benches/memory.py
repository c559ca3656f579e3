"""Peak resident memory while one huge file streams through to one client."""

from pathlib import Path

from .client import connect
from .origin import add_sparse_file, run_origin
from .proxy import run_proxy
from .table import mib, print_table

SIZE = 10 << 30


def run(scratch: Path) -> None:
    with run_origin(scratch / "origin") as origin, run_proxy(scratch, origin) as proxy:
        add_sparse_file(origin, "/huge", SIZE)
        with connect(proxy.url) as client:
            if client.drain("/huge") != SIZE:
                raise RuntimeError("the body was cut short")
        figures = {
            "Peak resident": mib(proxy.process.peak_resident()),
            "Time": f"{proxy.process.age():.1f} s ({proxy.process.cpu_seconds():.1f} s CPU)",
        }
    print_table("Memory", {f"Streaming {mib(SIZE)}": figures})
