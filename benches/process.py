"""Child processes, and what they cost."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# Only a failing benchmark waits this long.
PATIENCE_SECONDS = 600

# Leaves out proxy variables and settings, which would send traffic elsewhere.
CLEAN_ENV = {"PATH": os.environ["PATH"]}


class Process:
    def __init__(self, command: Sequence[str | Path], output: Path) -> None:
        self._started = time.monotonic()
        with output.open("wb") as stdout:
            self._child = subprocess.Popen(
                command, env=CLEAN_ENV, stdin=subprocess.DEVNULL, stdout=stdout
            )
        self._proc = Path(f"/proc/{self._child.pid}")

    def age(self) -> float:
        return time.monotonic() - self._started

    def cpu_seconds(self) -> float:
        user, system = (self._proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def resident(self) -> int:
        return self._memory("VmRSS")

    def peak_resident(self) -> int:
        return self._memory("VmHWM")

    def _memory(self, field: str) -> int:
        return int((self._proc / "status").read_text().split(f"{field}:")[1].split()[0]) << 10

    def wait_until(self, what: str, condition: Callable[[], bool], every: float = 0.01) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self._child.poll() is not None:
                raise ChildProcessError(f"{self._child.args!r} ended before {what}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"gave up waiting for {what}")
            time.sleep(every)

    def wait_until_idle(self) -> None:
        def is_idle() -> bool:
            before = self.cpu_seconds()
            time.sleep(1)
            return self.cpu_seconds() - before < 0.03

        self.wait_until("background work to end", is_idle)

    def stop(self) -> None:
        self._child.terminate()
        self._child.wait(PATIENCE_SECONDS)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()


@contextmanager
def running(command: Sequence[str | Path], output: Path) -> Iterator[Process]:
    process = Process(command, output)
    try:
        yield process
        process.stop()
    finally:
        process.kill()
