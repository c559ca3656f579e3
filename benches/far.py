"""How well a slow or distant origin is used, and whether slow work holds up hits."""

import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from harness.process import CLEAN_ENV

from . import wrk
from .client import connect
from .content import check, scattered
from .far_origin import FarOrigin, Link, run_far_origin
from .process import CLIENT_CORE, PATIENCE_SECONDS, PROXY_CORE, on_core
from .proxy import Proxy, run_proxy
from .table import mib, milliseconds, print_table
from .workloads import KIB, MIB

RANGE = 64 * KIB
NARROW = Link(delay=0.02, rate=4e6)
NARROW_SIZE = 64 * MIB
DIRECT_SAMPLE = 4 * MIB
DISTANT = Link(delay=0.05, rate=20e6, shared=True)
CONSECUTIVE_SIZE = 64 * MIB
RANDOM_READS = 40
CLIENTS, CROWD_SIZE = 500, 32 * MIB
# Well over what the cache keeps in its own memory.
DISK_SIZE = 512 * MIB
FILL_RATE = 100e6
HIT_SECONDS = 2


@contextmanager
def behind(home: Path, size: int, link: Link, *flags: str) -> Iterator[tuple[FarOrigin, Proxy]]:
    with (
        on_core(CLIENT_CORE),
        run_far_origin(size, link) as origin,
        run_proxy(home, origin, *flags, core=PROXY_CORE, logging=True) as proxy,
    ):
        proxy.wait_until_loaded()
        yield origin, proxy


def read(url: str, path: str, *wanted: int | range) -> float:
    """Returns the seconds taken."""
    with connect(url) as client:
        began = time.perf_counter()
        for part in wanted:
            check(client, path, part)
        return time.perf_counter() - began


def command(home: Path, *words: str) -> float:
    """Returns the seconds taken."""
    line = [os.environ["RANGECACHE_BIN"], *words]
    line += ["--cache-dir", str(home / "cache"), "--key-file", str(home / "key")]
    began = time.perf_counter()
    done = subprocess.run(
        line, env=CLEAN_ENV | {"HOME": str(home)}, capture_output=True, timeout=PATIENCE_SECONDS
    )
    if done.returncode:
        raise RuntimeError(f"{line} failed: {done.stderr.decode()}")
    return time.perf_counter() - began


def whole_file(scratch: Path, link: Link) -> None:
    with run_far_origin(DIRECT_SAMPLE, link) as origin:
        # The delay comes once, so it would weigh more on the sample than on the whole file.
        sending = read(origin.url, "/file", DIRECT_SAMPLE) - link.delay
    direct = link.delay + sending * NARROW_SIZE / DIRECT_SAMPLE

    def measure(way: str) -> dict[str, str]:
        home = scratch / way
        with behind(home, NARROW_SIZE, link, "--origin-connections", "4") as (origin, proxy):
            if way == "read":
                seconds = read(proxy.url, "/file", NARROW_SIZE)
            else:
                seconds = command(home, way, "/file")
            requests = origin.requests
            read(proxy.url, "/file", NARROW_SIZE)
            if origin.requests != requests:
                raise RuntimeError(f"the {way} did not store the whole file")
            return {
                "Rate": f"{NARROW_SIZE / seconds / 1e6:.1f} MB/s",
                "Multiple of a direct download": f"{direct / seconds:.2f}x",
                "Peak connections": str(origin.peak_connections),
                "Requests": str(requests),
                "Origin bytes over size": f"{origin.bytes_sent / NARROW_SIZE:.3f}x",
            }

    # Side by side to save time: each has its own origin and cache, and mostly waits.
    ways = {"Sequential read": "read", "Prefetch": "prefetch", "Pin": "pin"}
    with ThreadPoolExecutor(len(ways)) as pool:
        columns = dict(zip(ways, pool.map(measure, ways.values()), strict=True))
    print_table(f"{mib(NARROW_SIZE)} over at most 4 connections ({link})", columns)


def limit_per_connection(scratch: Path) -> None:
    whole_file(scratch, NARROW)


def shared_limit(scratch: Path) -> None:
    whole_file(scratch, replace(NARROW, shared=True))


def consecutive_ranges(scratch: Path) -> None:
    spans = [range(start, start + RANGE) for start in range(0, CONSECUTIVE_SIZE, RANGE)]
    with behind(scratch, 1 << 30, DISTANT) as (origin, proxy):
        rate = CONSECUTIVE_SIZE / read(proxy.url, "/file", *spans)
        figures = {
            "Rate": f"{rate / 1e6:.1f} MB/s",
            "Share of the link's rate": f"{rate / DISTANT.rate:.0%}",
            "Requests": str(origin.requests),
        }
    print_table(f"Consecutive 64 KiB ranges ({DISTANT})", {mib(CONSECUTIVE_SIZE): figures})


def random_reads(scratch: Path) -> None:
    with behind(scratch, 1 << 30, DISTANT) as (origin, proxy):
        read(proxy.url, "/file", *scattered(origin.size, RANGE, RANDOM_READS))
        ratio = origin.settled_bytes_sent() / (RANDOM_READS * RANGE)
    figures = {"Bytes fetched over bytes asked": f"{ratio:.2f}x"}
    print_table(f"Random 64 KiB reads ({DISTANT})", {f"{RANDOM_READS} reads": figures})


def crowd(scratch: Path) -> None:
    start = threading.Barrier(CLIENTS, timeout=PATIENCE_SECONDS)
    with behind(scratch, CROWD_SIZE, DISTANT) as (origin, proxy):

        def download(_: int) -> float:
            start.wait()
            return read(proxy.url, "/file", CROWD_SIZE)

        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(download, range(CLIENTS)))
        figures = {
            "Origin bytes over size": f"{origin.settled_bytes_sent() / CROWD_SIZE:.3f}x",
            "Requests": str(origin.requests),
            "Peak resident": mib(proxy.process.peak_resident()),
        }
    print_table(f"One uncached file of {mib(CROWD_SIZE)}", {f"{CLIENTS} clients": figures})


@contextmanager
def repeating(*actions: Callable[[], object]) -> Iterator[None]:
    """Repeats each action on a thread of its own while the block runs."""
    stop = threading.Event()

    def repeat(action: Callable[[], object]) -> None:
        while not stop.is_set():
            action()

    with ThreadPoolExecutor(len(actions)) as pool:
        threads = pool.map(repeat, actions)
        try:
            yield
        finally:
            stop.set()
        list(threads)


def drop_pages(home: Path) -> None:
    for path in (home / "cache" / "chunks").glob("*/*"):
        with path.open("rb") as file:
            # Only clean pages can be dropped.
            os.fdatasync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    time.sleep(0.05)


def hits_beside_slow_work(scratch: Path) -> None:
    with behind(scratch, KIB, Link(delay=0, rate=1e10)) as (origin, proxy):
        url = proxy.url
        read(url, "/object-0", KIB, KIB)
        origin.size = DISK_SIZE
        read(url, "/stored", DISK_SIZE)
        # Work that follows a fill would be taken for the load.
        proxy.process.wait_until_idle()

        def hits() -> dict[str, str]:
            disk, fetched = proxy.process.disk_bytes_read(), origin.bytes_sent
            timing = wrk.request_objects(url, "/object-", 1, KIB, 4, HIT_SECONDS)
            disk, fetched = proxy.process.disk_bytes_read() - disk, origin.bytes_sent - fetched
            return {
                "p99": milliseconds(timing.p99),
                "Rate": f"{timing.rate:,.0f}/s",
                # These show that the load beside the hits was real.
                "Read from disk meanwhile": mib(disk),
                "Fetched meanwhile": mib(fetched),
            }

        columns = {"Alone": hits()}
        drop_pages(scratch)
        with repeating(lambda: drop_pages(scratch)), ThreadPoolExecutor() as pool:
            reads = pool.submit(
                wrk.request_ranges, url, "/stored", DISK_SIZE, RANGE, 8, HIT_SECONDS
            )
            columns["Beside reads from disk"] = hits()
            reads.result()
        read(url, "/stored", *scattered(DISK_SIZE, RANGE, 100))

        # Paced, so that the origin and its reader leave wrk enough of their core.
        origin.size, origin.link = int(FILL_RATE * (HIT_SECONDS + 0.5)), Link(0, FILL_RATE, True)
        with ThreadPoolExecutor() as pool:
            fill = pool.submit(read, url, "/new", origin.size)
            columns["Beside a fill"] = hits()
            fill.result()
    print_table("1 KiB hits", columns)


PARTS = {
    "far-a": limit_per_connection,
    "far-b": shared_limit,
    "far-c": consecutive_ranges,
    "far-d": random_reads,
    "far-e": crowd,
    "far-f": hits_beside_slow_work,
}


def run(scratch: Path) -> None:
    for name, part in PARTS.items():
        part(scratch / name)
