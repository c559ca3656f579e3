"""What a server's process costs, and the core that it runs on."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TypeVar

from harness.process import Process

T = TypeVar("T")

# Only a failing benchmark waits this long.
PATIENCE_SECONDS = 600

# Where speed is measured, the cache has one core, and its clients and origin share another.
PROXY_CORE, CLIENT_CORE = 0, 1


@contextmanager
def on_core(core: int) -> Iterator[None]:
    """Pins this thread, and with it the threads and processes that it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextmanager
def started_on(core: int | None, server: AbstractContextManager[T]) -> Iterator[T]:
    """Pins the server, and leaves the `with` block where it was."""
    with ExitStack() as stack:
        with nullcontext() if core is None else on_core(core):
            started = stack.enter_context(server)
        yield started


class MeteredProcess:
    def __init__(self, child: Process) -> None:
        self._child = child
        self._proc = Path(f"/proc/{self._child.pid}")

    def age(self) -> float:
        return time.monotonic() - self._child.started_at

    def cpu_seconds(self) -> float:
        user, system = (self._proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def resident(self) -> int:
        return memory(self._child.pid, "VmRSS")

    def peak_resident(self) -> int:
        return memory(self._child.pid, "VmHWM")

    def disk_bytes_read(self) -> int:
        return int((self._proc / "io").read_text().split("read_bytes:")[1].split()[0])

    def _family(self) -> list[int]:
        """The process and its workers."""
        family = [self._child.pid]
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                state, parent = stat.read_text().rpartition(")")[2].split()[:2]
                if int(parent) == self._child.pid and state != "Z":
                    family.append(int(stat.parent.name))
        return family

    def family_cpu_seconds(self) -> float:
        # The id that clock_getcpuclockid(3) gives. The ticks in /proc are too coarse for a lap.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self._family())

    def family_peak_resident(self) -> int:
        """Pages that the processes share count for each; the page cache counts for none."""
        return sum(memory(pid, "VmHWM") for pid in self._family())

    def reset_peak_resident(self) -> None:
        for pid in self._family():
            Path(f"/proc/{pid}/clear_refs").write_text("5")

    def wait_until(self, what: str, condition: Callable[[], bool], every: float = 0.01) -> None:
        self._child.wait_until(what, condition, every, PATIENCE_SECONDS)

    def wait_until_idle(self) -> None:
        def is_idle() -> bool:
            before = self.cpu_seconds()
            time.sleep(1)
            return self.cpu_seconds() - before < 0.03

        self.wait_until("background work to end", is_idle)

    def wait_until_quiet(self) -> None:
        """A brief `wait_until_idle` that takes in the workers."""

        def is_quiet() -> bool:
            before = self.family_cpu_seconds()
            # rangecache begins to hash a file up to 0.2 s after its last write.
            time.sleep(0.3)
            return self.family_cpu_seconds() - before < 0.005

        self.wait_until("background work to end", is_quiet)

    def kill(self) -> None:
        self._child.kill_and_wait()


def memory(pid: int, field: str) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) << 10
