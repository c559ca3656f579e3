"""Start-up, memory, listing, eviction and index size, in caches of very many small objects."""

import json
import os
import shutil
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from harness.nginx import Nginx

from .client import connect
from .origin import run_origin
from .proxy import Proxy, run_proxy
from .table import mib, print_table
from .wrk import request_small_objects

COUNTS = (100_000, 1_000_000)
LIST_REPEATS = 9
LATER_PAGE = 20
PROBE = "/small/0"
# More than wrk asks for in one run.
STRIDE = 1_000_000

Figures = Iterator[tuple[str, str]]


def run(scratch: Path) -> None:
    columns = {f"{objects:,} objects": dict(measure(scratch, objects)) for objects in COUNTS}
    print_table("Scale", columns)


def measure(scratch: Path, objects: int) -> Figures:
    filled = Path(os.environ.get("BENCH_FILLED", scratch)) / str(objects)
    # The origin's address is part of every cache key.
    port = filled / "port"
    home = scratch / f"copy-{objects}"
    with run_origin(home / "origin", int(port.read_text()) if port.exists() else 0) as origin:
        if not port.exists():
            yield from fill(filled, origin, objects)
            port.write_text(str(origin.port))
        shutil.copytree(filled, home, dirs_exist_ok=True)

        with run_proxy(home, origin, "--max-size", "1000TB") as proxy:
            yield from start(proxy, "After a clean stop")
            proxy.process.wait_until_idle()
            yield "Resident once loaded", mib(proxy.process.resident())
            full = proxy.stats()
            yield "Objects held", f"{full.objects:,}"
            yield "Index when filled", mib(full.index_bytes)
            yield from list_pages(proxy)

        # Just over the high watermark, so that a ninth of the objects go at once.
        size = ("--max-size", str(int(full.charged_bytes / 0.91)))
        yield "Size for eviction and churn", mib(int(size[1]))
        with run_proxy(home, origin, *size) as proxy:
            yield from evict(proxy, full.objects)
            yield from churn(proxy, max(objects, 300_000))
            proxy.process.kill()
        with run_proxy(home, origin, *size) as proxy:
            yield from start(proxy, "After kill -9")
            proxy.process.kill()
    shutil.rmtree(home)


def fill(home: Path, origin: Nginx, objects: int) -> Figures:
    with run_proxy(home, origin) as proxy:
        proxy.wait_until_loaded()
        with connect(proxy.url) as client:
            client.drain(PROBE)
        numbers = count(STRIDE, STRIDE)

        def add_more() -> bool:
            request_small_objects(proxy.url, next(numbers))
            return proxy.stats().objects >= objects

        proxy.process.wait_until("the cache to fill", add_more)
        yield "Peak resident while filling", mib(proxy.process.peak_resident())


def start(proxy: Proxy, label: str) -> Figures:
    """The first request is for a stored object. It waits for the index to open."""
    process = proxy.process
    with connect(proxy.url) as client:

        def is_hit() -> bool:
            response = client.get(PROBE)
            response.read()
            return "; hit" in response.headers["Cache-Status"]

        def moment() -> str:
            return f"{process.age():.2f} s ({process.cpu_seconds():.2f} s CPU)"

        hit = is_hit()
        yield f"{label}: first response", moment()
        process.wait_until("a hit", lambda: hit or is_hit())
        yield f"{label}: first hit", moment()
    proxy.wait_until_loaded()
    yield f"{label}: usage known", moment()
    yield f"{label}: peak resident", mib(process.peak_resident())


def list_pages(proxy: Proxy) -> Figures:
    """Pages of 100 objects from the admin API."""
    with connect(proxy.admin_url, proxy.admin_token_file.read_text().strip()) as client:

        def path(**query: str) -> str:
            return f"/v1/objects?{urlencode(query)}"

        def timed(**query: str) -> str:
            times, cpu = [], proxy.process.cpu_seconds()
            for _ in range(LIST_REPEATS):
                began = time.perf_counter()
                client.drain(path(**query))
                times.append(time.perf_counter() - began)
            cpu = (proxy.process.cpu_seconds() - cpu) / LIST_REPEATS
            return f"{median(times) * 1e3:.0f} ms ({cpu * 1e3:.0f} ms CPU)"

        yield "List: first page by name", timed(sort="name")
        yield "List: first page by size", timed(sort="size")
        yield "List: first page holding `77`", timed(pattern="77")
        yield "List: first page matching `/small/*77`", timed(pattern="/small/*77")
        later: dict[str, str] = {}
        for _ in range(LATER_PAGE - 1):
            later = {"after": json.load(client.get(path(**later)))["next"]}
        yield f"List: page {LATER_PAGE} by name", timed(**later)


def evict(proxy: Proxy, objects: int) -> Figures:
    proxy.wait_until_loaded()
    cpu, before = proxy.process.cpu_seconds(), proxy.stats().objects
    proxy.process.wait_until("eviction", lambda: proxy.stats().objects < objects)
    proxy.process.wait_until_idle()
    cpu, evicted = proxy.process.cpu_seconds() - cpu, before - proxy.stats().objects
    yield "CPU per evicted object", f"{cpu / evicted * 1e6:.0f} µs (of {evicted:,})"
    yield "Peak resident while evicting", mib(proxy.process.peak_resident())


def churn(proxy: Proxy, new_objects: int) -> Figures:
    """Ends with writes under way."""
    sizes, requests = [], 0
    numbers = count(10_000 * STRIDE, STRIDE)
    while requests < new_objects:
        requests += request_small_objects(proxy.url, next(numbers))
        sizes.append(proxy.stats().index_bytes)
    yield "Objects held under churn", f"{proxy.stats().objects:,}"
    half = len(sizes) // 2
    for label, part in ("first", sizes[: half + 1]), ("second", sizes[half:]):
        yield f"Index in the {label} half of churn", f"{mib(min(part))} to {mib(max(part))}"
    yield "Peak resident under churn", mib(proxy.process.peak_resident())
    proxy.process.wait_until_idle()
    yield "Resident after churn", mib(proxy.process.resident())
    with connect(proxy.url) as client:
        client.drain(PROBE)
    # Time for the probe to be committed, in case it had been evicted.
    time.sleep(1)
    request_small_objects(proxy.url, next(numbers))
