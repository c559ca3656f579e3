"""Rate and cost beside nginx and Varnish, as medians of interleaved laps."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from . import wrk
from .client import connect
from .content import check, scattered, write_file
from .far_origin import Link, run_far_origin
from .origin import run_origin
from .peers import OURS, SERVERS, SLICE, Server, run_server
from .process import CLIENT_CORE, PROXY_CORE, on_core
from .proxy import Upstream
from .table import mib, print_table
from .workloads import KIB, MIB
from .wrk import Timing

LAPS = 3
BIG = 512 * MIB
SAMPLE = 4 * MIB
RANGE = 64 * KIB
SEEKS = 12
SEGMENTS, SEGMENT = 1000, 400 * KIB
CHUNK = 32 * KIB
MORE_THAN_ASKED = 100_000
SEEK_LINK = Link(delay=0.03, rate=12.5e6)
# The others fetch a file from its start to answer a range.
SEEKERS = (OURS, SLICE)


@dataclass(frozen=True)
class Lap:
    timing: Timing
    cpu_seconds: float
    peak_memory: int


# By the workload's title and whether it is a stream, then by server.
Results = dict[tuple[str, bool], dict[str, list[Lap]]]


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


@dataclass(frozen=True)
class Race:
    """Servers that start empty and take turns at each workload."""

    note: str
    workloads: Sequence[Workload]
    upstream: Upstream
    servers: Sequence[str] = SERVERS
    pinned: bool = True
    flags: Sequence[str] = ()

    def run(self, scratch: Path, lap: int, results: Results) -> None:
        # Each lap starts with another server, so that none always follows the same one.
        turn = lap % len(self.servers)
        core = PROXY_CORE if self.pinned else None
        with ExitStack() as stack:
            servers = {
                name: stack.enter_context(
                    run_server(name, scratch / str(number), self.upstream, core, self.flags)
                )
                for number, name in enumerate([*self.servers[turn:], *self.servers[:turn]])
            }
            for work in self.workloads:
                by_server = results.setdefault((work.title + self.note, work.stream), {})
                for name, server in servers.items():
                    by_server.setdefault(name, []).append(work.lap(server))


def run(scratch: Path) -> None:
    results: Results = {}
    for pinned in True, False:
        with (
            on_core(CLIENT_CORE) if pinned else nullcontext(),
            run_origin(scratch / f"origin-{pinned}") as origin,
            run_far_origin(BIG, SEEK_LINK) as far,
        ):
            sizes = {"object-0": KIB, "chunk": CHUNK, "segment": SEGMENT, "sample": SAMPLE}
            for file, size in (sizes | {"big": BIG}).items():
                write_file(origin.files / file, size)
            tenth = ("--memory-cache", str(BIG // 10))
            races = [
                Race("", ALL, origin),
                Race("", [seeks(BIG)], far, SEEKERS),
                Race(", ten times the tier", [CACHED_STREAM, RANGE_HITS], origin, flags=tenth),
            ]
            for race in races if pinned else [Race(", unpinned", ALL, origin, pinned=False)]:
                for lap in range(LAPS):
                    race.run(scratch, lap, results)
    report(results)


def reading(paths: Sequence[str], length: int, times: int = 1) -> Callable[[str], None]:
    def read(url: str) -> None:
        with connect(url) as client:
            for path in times * list(paths):
                check(client, path, length)

    return read


def check_ranges(url: str) -> None:
    with connect(url) as client:
        for span in scattered(BIG, RANGE, 100):
            check(client, "/big", span)


SMALL_HITS = Workload(
    "1 KiB hits",
    reading(["/object-0"], KIB, times=2),
    lambda url: wrk.request_objects(url, "/object-", 1, KIB),
)
UNCACHED_STREAM = Workload(
    "One uncached stream", reading(["/sample"], SAMPLE), lambda url: stream(url, BIG), stream=True
)
CACHED_STREAM = Workload(
    "One cached stream", reading(["/big"], BIG, times=2), lambda url: stream(url, BIG), stream=True
)
RANGE_HITS = Workload(
    "64 KiB range hits", check_ranges, lambda url: wrk.request_ranges(url, "/big", BIG, RANGE)
)
FILE_HITS = Workload(
    "Hits on 1,000 files of 400 KiB",
    reading([f"/segment?{number}" for number in range(SEGMENTS)], SEGMENT, times=2),
    lambda url: wrk.request_objects(url, "/segment?", SEGMENTS, SEGMENT),
)
UNCACHED_FILES = Workload(
    "Uncached 32 KiB files",
    reading(["/chunk"], CHUNK),
    lambda url: wrk.request_objects(url, "/chunk?", MORE_THAN_ASKED, CHUNK, seconds=2),
)
# In this order: the uncached stream stores the file for those after it.
ALL = (SMALL_HITS, UNCACHED_STREAM, CACHED_STREAM, RANGE_HITS, FILE_HITS, UNCACHED_FILES)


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

    return Workload("Uncached seeks", warm_up, timed)


def report(results: Results) -> None:
    rates: dict[str, dict[str, str]] = {name: {} for name in (*SERVERS, "Ratio to the best peer")}
    costs: dict[str, dict[str, str]] = {name: {} for name in SERVERS}
    for (title, is_stream), by_server in results.items():
        medians = {name: median(lap.timing.rate for lap in own) for name, own in by_server.items()}
        best_peer = max(rate for name, rate in medians.items() if name != OURS)
        rates["Ratio to the best peer"][title] = f"{medians[OURS] / best_peer:.2f}x"
        for name, laps in by_server.items():
            rate, cpu = medians[name], median(lap.cpu_seconds / lap.timing.count for lap in laps)
            if is_stream:
                rates[name][title] = f"{rate * MIB / 1e9:.2f} GB/s"
                spent = f"{cpu / MIB * 1e9:.2f} s/GB"
            else:
                rates[name][title] = f"{rate:,.{int(rate < 100)}f}/s"
                spent = f"{cpu * 1e6:,.0f} µs"
            costs[name][title] = f"{spent}, {mib(median(lap.peak_memory for lap in laps))}"
    cpu_info = Path("/proc/cpuinfo").read_text()
    model = cpu_info.partition("model name")[2].partition("\n")[0].strip("\t: ")
    print(f"{model}, {'with' if ' vaes' in cpu_info else 'without'} VAES", end="\n\n")
    print_table("Rate", rates)
    print_table("CPU, peak memory", costs)
