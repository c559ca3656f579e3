"""Starting, awaiting and stopping child processes."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

# Only a failing test waits this long.
PATIENCE_SECONDS = 60

# Leaves out proxy variables and settings, which would send traffic elsewhere.
CLEAN_ENV = {"PATH": os.environ["PATH"]}

Command = Sequence[str | Path]


def wait_until(
    what: str,
    condition: Callable[[], bool],
    every: float = 0.01,
    patience: float = PATIENCE_SECONDS,
) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(every)


class Process(subprocess.Popen[bytes]):
    """Its standard error goes to `log`, which may be `output` too, or else to ours."""

    def __init__(
        self,
        command: Command,
        output: Path,
        env: Mapping[str, str] | None = None,
        log: Path | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        self.started_at = time.monotonic()
        self._log = log
        with ExitStack() as stack:
            files = {path: stack.enter_context(path.open("wb")) for path in {output, log} if path}
            super().__init__(
                command,
                env={**CLEAN_ENV, **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=files[output],
                stderr=files[log] if log else None,
                pass_fds=pass_fds,
            )

    def wait_until(
        self,
        what: str,
        condition: Callable[[], bool],
        every: float = 0.01,
        patience: float = PATIENCE_SECONDS,
    ) -> None:
        """Fails as soon as the process ends."""

        def holds() -> bool:
            if self.poll() is not None:
                raise self._failure(f"It ended during the wait for {what}.")
            return condition()

        wait_until(what, holds, every, patience)

    def stop(self, patience: float = PATIENCE_SECONDS) -> None:
        """Expects a clean exit, unless the caller has already seen it end."""
        if self.returncode is None:
            self.terminate()
            if self.wait(patience):
                raise self._failure("It did not stop cleanly.")

    def kill_and_wait(self) -> None:
        self.kill()
        self.wait()

    def _failure(self, note: str) -> subprocess.CalledProcessError:
        error = subprocess.CalledProcessError(self.returncode, self.args)
        error.add_note(note)
        if self._log:
            error.add_note(self._log.read_text(errors="replace")[-1000:])
        return error


@contextmanager
def running(
    command: Command,
    output: Path,
    ready: Callable[[], bool],
    env: Mapping[str, str] | None = None,
    log: Path | None = None,
) -> Iterator[Process]:
    """Runs a server from the time it is `ready`, and expects it to stop cleanly."""
    process = Process(command, output, env, log)
    try:
        process.wait_until(f"{command[0]} to start", ready)
        yield process
        process.stop()
    finally:
        process.kill_and_wait()


@contextmanager
def claimed_port(port: int = 0) -> Iterator[int]:
    """For a server that cannot pick one. The socket never listens, but keeps other takers off."""
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", port))
        yield claim.getsockname()[1]
