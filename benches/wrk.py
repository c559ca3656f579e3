"""Load from wrk."""

import subprocess
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Self

from harness.process import CLEAN_ENV

COUNTER = Path(__file__).with_name("counter.lua")
HITS = Path(__file__).with_name("hits.lua")


@dataclass(frozen=True)
class Timing:
    count: int
    seconds: float
    p99: float

    @property
    def rate(self) -> float:
        return self.count / self.seconds

    @classmethod
    def between(cls, moments: list[float]) -> Self:
        waits = sorted(end - start for start, end in pairwise(moments))
        return cls(len(waits), sum(waits), waits[len(waits) * 99 // 100])


def request_small_objects(url: str, after: int) -> int:
    """For a second, asks for the objects numbered from `after`. Returns how many were answered."""
    command = ["wrk", "-t1", "-c32", "-d1s", "-s", str(COUNTER), url, "--", str(after)]
    report = subprocess.check_output(command, env=CLEAN_ENV, text=True)
    if "Non-2xx" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    return int(report.split(" requests in ")[0].split()[-1])


def request_objects(
    url: str, prefix: str, count: int, size: int, connections: int = 32, seconds: int = 1
) -> Timing:
    return _hits(url, [prefix, str(count)], size, connections, seconds)


def request_ranges(
    url: str, path: str, size: int, length: int, connections: int = 32, seconds: int = 1
) -> Timing:
    return _hits(url, [path, str(size), str(length)], length, connections, seconds)


def _hits(url: str, arguments: list[str], body: int, connections: int, seconds: int) -> Timing:
    """Checks statuses and the volume only: reading the bodies would make wrk the limit."""
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", str(HITS), url]
    report = subprocess.check_output([*command, "--", *arguments], env=CLEAN_ENV, text=True)
    count, received, micros, p99, errors = map(int, report.splitlines()[-1].split())
    most = (count + connections) * (body + 1024)  # with headers, and responses cut off at the end
    if errors or not 0 < count * body <= received <= most:
        raise RuntimeError(f"some requests failed:\n{report}")
    return Timing(count, micros / 1e6, p99 / 1e6)
