"""A user's commands, by themselves and under `rangecache run`."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

from clients import digest
from harness.process import CLEAN_ENV, PATIENCE_SECONDS, Command
from sites import Gateway, Sites, run_gateway

CA_VARIABLES = ("SSL_CERT_FILE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")
# `run` leaves loopback alone, and that is where the sites are.
PROXY_LOOPBACK = ("env", "no_proxy=", "NO_PROXY=")


@dataclass(frozen=True)
class Outcome:
    status: int
    stdout: str
    stderr: str
    directory: Path

    @property
    def result(self) -> tuple[str, dict[str, str]]:
        """What the command printed, and the files that it left under `out`."""
        out = self.directory / "out"
        files = [path for path in out.rglob("*") if path.is_file() and ".git" not in path.parts]
        return self.stdout, {str(path.relative_to(out)): digest(path) for path in files}

    @property
    def summary(self) -> str:
        return self.stderr.splitlines()[-1]


class User:
    """Trusts the sites' CA. Each command gets an empty home, so no tool's own cache helps it."""

    def __init__(self, home: Path, sites: Sites) -> None:
        self.home = home
        self.sites = sites
        self.env = dict.fromkeys(CA_VARIABLES, str(sites.ca_file))

    def use_gateway(self) -> Gateway:
        gateway = self.sites.enter_context(run_gateway())
        self.env["https_proxy"] = gateway.url
        return gateway

    def rangecache(self, *arguments: str) -> Command:
        return [os.environ["RANGECACHE_BIN"], *arguments, *self.files]

    @property
    def files(self) -> Command:
        """As `run_proxy` names them."""
        return ["--cache-dir", self.home / "cache", "--key-file", self.home / "key"]

    def wrap(self, command: Command, *flags: str) -> Command:
        return [*self.rangecache("run", "--min-free", "0", *flags), "--", *PROXY_LOOPBACK, *command]

    def direct(self, command: Command, check: bool = True, stdin: str = "") -> Outcome:
        directory = Path(mkdtemp(dir=self.home))
        (directory / "out").mkdir()
        done = subprocess.run(
            command,
            env=CLEAN_ENV | {"HOME": str(directory)} | self.env,
            cwd=directory,
            input=stdin,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert done.returncode == 0 or not check, done.stderr
        return Outcome(done.returncode, done.stdout, done.stderr, directory)

    def run(self, command: Command, *flags: str, check: bool = True) -> Outcome:
        return self.direct(self.wrap(command, *flags), check)

    @contextmanager
    def started(self, command: Command) -> Iterator[subprocess.Popen[str]]:
        """With pipes to its standard input and output."""
        env, pipe = CLEAN_ENV | {"HOME": str(self.home)} | self.env, subprocess.PIPE
        with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True) as process:
            try:
                yield process
            finally:
                process.kill()

    def check_cached(self, command: Command, sent: Callable[[], int], replays: bool = True) -> None:
        """The result is a direct run's, a second run adds nothing to `sent`, and it replays."""
        expected = self.direct(command).result
        assert any(expected)
        before = sent()
        assert self.run(command).result == expected
        after = sent()
        assert after > before
        assert self.run(command).result == expected
        assert sent() == after
        if replays:
            assert self.run(command, "--pin", "job").result == expected
            assert sent() == after
            self.sites.close()
            assert self.run(command, "--offline").result == expected


@contextmanager
def new_user(home: Path) -> Iterator[User]:
    with Sites(home) as sites:
        yield User(home, sites)
