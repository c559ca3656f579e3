"""Rate, latency and cost beside nginx and Varnish, as medians of interleaved laps."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from . import wrk
from .client import connect
from .content import check, scattered, write_file
from .far_origin import Link, run_far_origin
from .origin import run_origin
from .peers import OURS, SERVERS, SLICE, Server, run_server
from .process import CLIENT_CORE, on_core
from .proxy import Upstream
from .table import mib, milliseconds, print_table
from .workloads import KIB, MIB
from .wrk import Timing

LAPS = 5
BIG = 512 * MIB
SAMPLE = 4 * MIB
RANGE = 64 * KIB
SEEKS = 12
SEEK_LINK = Link(delay=0.03, rate=12.5e6)
# The others fetch a file from its start to answer a range.
SEEKERS = (OURS, SLICE)


@dataclass(frozen=True)
class Lap:
    timing: Timing
    cpu_seconds: float
    peak_memory: int


@dataclass(frozen=True)
class Workload:
    title: str
    # Warms the server up and checks its bytes, outside the timed part.
    prepare: Callable[[str], None]
    timed: Callable[[str], Timing]
    # Whether it counts mebibytes and not requests.
    stream: bool = False

    def lap(self, server: Server) -> Lap:
        process = server.process
        self.prepare(server.url)
        process.reset_peak_resident()
        cpu = process.family_cpu_seconds()
        timing = self.timed(server.url)
        # Work put off until after the response counts, and must not slow the next server.
        process.wait_until_quiet()
        return Lap(timing, process.family_cpu_seconds() - cpu, process.family_peak_resident())


def run(scratch: Path) -> None:
    # Each lap starts with another server, so that none always follows the same one.
    turns = (lap % len(SERVERS) for lap in range(LAPS))
    compare(scratch, 1, [SERVERS[turn:] + SERVERS[:turn] for turn in turns])


def run_tenfold(scratch: Path) -> None:
    # One at a time, since four copies of the file would push each other out of memory.
    compare(scratch, 10, [[name] for name in SERVERS])


def compare(scratch: Path, scale: int, heats: Sequence[Sequence[str]]) -> None:
    """The servers of a heat start empty, and take turns at each workload."""
    near, far = near_workloads(scale), [seeks(scale * BIG)]
    laps: dict[Workload, dict[str, list[Lap]]] = {work: defaultdict(list) for work in near + far}

    def race(names: Sequence[str], upstream: Upstream, workloads: list[Workload]) -> None:
        with ExitStack() as stack:
            servers = {
                name: stack.enter_context(run_server(name, scratch / str(number), upstream))
                for number, name in enumerate(names)
            }
            for work in workloads:
                for name, server in servers.items():
                    laps[work][name].append(work.lap(server))

    with (
        on_core(CLIENT_CORE),
        run_origin(scratch / "origin") as origin,
        run_far_origin(scale * BIG, SEEK_LINK) as far_origin,
    ):
        sizes = {f"object-{number}": scale * KIB for number in range(scale)}
        for file, size in (sizes | {"sample": SAMPLE, "big": scale * BIG}).items():
            write_file(origin.files / file, size)
        for heat in heats:
            race(heat, origin, near)
            race([name for name in heat if name in SEEKERS], far_origin, far)
    for work, by_server in laps.items():
        report(work, by_server)


def near_workloads(scale: int) -> list[Workload]:
    """In this order: the uncached stream stores the file for those after it."""
    size = scale * BIG

    def check_objects(url: str) -> None:
        with connect(url) as client:
            for number in 2 * list(range(scale)):
                check(client, f"/object-{number}", scale * KIB)

    def check_ranges(url: str) -> None:
        with connect(url) as client:
            for span in scattered(size, RANGE, 100):
                check(client, "/big", span)

    def check_file(path: str, length: int) -> Callable[[str], None]:
        def read(url: str) -> None:
            with connect(url) as client:
                check(client, path, length)

        return read

    return [
        Workload(
            f"{scale} KiB hits on {scale} object{'s' * (scale > 1)}",
            check_objects,
            lambda url: wrk.request_objects(url, "/object-", scale, scale * KIB),
        ),
        Workload(
            f"One uncached stream of {mib(size)}",
            check_file("/sample", SAMPLE),
            lambda url: stream(url, size),
            stream=True,
        ),
        Workload(
            f"One cached stream of {mib(size)}",
            check_file("/big", size),
            lambda url: stream(url, size),
            stream=True,
        ),
        Workload(
            f"Random 64 KiB range hits in {mib(size)}",
            check_ranges,
            lambda url: wrk.request_ranges(url, "/big", size, RANGE),
        ),
    ]


def stream(url: str, size: int) -> Timing:
    buffer, received = bytearray(MIB), 0
    with connect(url) as client:
        moments = [time.perf_counter()]
        response = client.get("/big")
        while count := response.readinto(buffer):
            received += count
            moments.append(time.perf_counter())
    if received != size:
        raise RuntimeError(f"{url} sent {received} bytes of {size}")
    return Timing.between(moments)


def seeks(size: int) -> Workload:
    def warm_up(url: str) -> None:
        with connect(url) as client:
            check(client, "/other", range(RANGE))

    def timed(url: str) -> Timing:
        with connect(url) as client:
            moments = [time.perf_counter()]
            for span in scattered(size, RANGE, SEEKS):
                check(client, "/big", span)
                moments.append(time.perf_counter())
        return Timing.between(moments)

    return Workload(f"Uncached 64 KiB seeks ({SEEK_LINK})", warm_up, timed)


def report(work: Workload, by_server: dict[str, list[Lap]]) -> None:
    rates = {name: median(lap.timing.rate for lap in laps) for name, laps in by_server.items()}
    best_peer = max(rate for name, rate in rates.items() if name != OURS)
    columns = {}
    for name in SERVERS:
        if not (laps := by_server.get(name)):
            columns[name] = {"Rate": "fetches from the start"}
            continue
        p99 = milliseconds(median(lap.timing.p99 for lap in laps))
        cpu = median(lap.cpu_seconds / lap.timing.count for lap in laps)
        if work.stream:
            figures = {
                "Rate": f"{rates[name] * MIB / 1e9:.2f} GB/s",
                "p99 wait for a MiB": p99,
                "CPU per GB": f"{cpu / MIB * 1e9:.2f} s",
            }
        else:
            figures = {
                "Rate": f"{rates[name]:,.{int(rates[name] < 100)}f}/s",
                "p99": p99,
                "CPU per request": f"{cpu * 1e6:,.1f} µs",
            }
        columns[name] = figures | {
            "Peak memory": mib(median(lap.peak_memory for lap in laps)),
            "Ratio to the best peer": f"{rates[name] / best_peer:.2f}x",
        }
    print_table(work.title, columns)
