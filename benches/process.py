"""Child processes, and what they cost."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

# Only a failing benchmark waits this long.
PATIENCE_SECONDS = 600

# Leaves out proxy variables and settings, which would send traffic elsewhere.
CLEAN_ENV = {"PATH": os.environ["PATH"]}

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


class Process:
    def __init__(
        self, command: Sequence[str | Path], output: Path, errors: Path | None = None
    ) -> None:
        self._started = time.monotonic()
        with output.open("wb") as stdout, errors.open("wb") if errors else nullcontext() as stderr:
            self._child = subprocess.Popen(
                command, env=CLEAN_ENV, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
            )
        self._errors = errors
        self._proc = Path(f"/proc/{self._child.pid}")

    def age(self) -> float:
        return time.monotonic() - self._started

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
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self._child.poll() is not None:
                said = self._errors.read_text()[-1000:] if self._errors else ""
                raise ChildProcessError(f"{self._child.args!r} ended before {what}\n{said}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"gave up waiting for {what}")
            time.sleep(every)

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
            time.sleep(0.04)
            return self.family_cpu_seconds() - before < 0.002

        self.wait_until("background work to end", is_quiet)

    def stop(self) -> None:
        self._child.terminate()
        self._child.wait(PATIENCE_SECONDS)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()


def memory(pid: int, field: str) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) << 10


@contextmanager
def running(
    command: Sequence[str | Path], output: Path, core: int | None = None, errors: Path | None = None
) -> Iterator[Process]:
    with nullcontext() if core is None else on_core(core):
        process = Process(command, output, errors)
    try:
        yield process
        process.stop()
    finally:
        process.kill()
