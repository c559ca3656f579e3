"""The binary that RANGECACHE_BIN names, serving."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .process import Command, Process, running

# Smaller objects are completed in the background, which would hide what a client asked for.
FILL_BELOW = 8 << 20


def serve_command(home: Path, *flags: str, cache: Path | None = None) -> Command:
    """The same `home` gives the same key, and the same cache unless `cache` is elsewhere."""
    files: Command = ["--cache-dir", cache or home / "cache", "--key-file", home / "key"]
    return [os.environ["RANGECACHE_BIN"], "serve", *files, *flags]


@dataclass(frozen=True)
class Banner:
    """The file that takes the server's standard output."""

    path: Path

    def is_complete(self) -> bool:
        return "Try: " in self.path.read_text()

    def url(self) -> str:
        return self._word_after("listening on ")

    def s3_url(self) -> str:
        return self._word_after("S3 on ")

    def admin_url(self) -> str:
        return self._word_after("admin on ")

    def _word_after(self, words: str) -> str:
        return self.path.read_text().split(words)[1].split()[0]


@dataclass(frozen=True)
class Proxy:
    url: str
    process: Process
    banner: Banner


@contextmanager
def run_proxy(
    home: Path, *flags: str, env: Mapping[str, str] | None = None, log: Path | None = None
) -> Iterator[Proxy]:
    """Has no admin listener unless `flags` give one."""
    home.mkdir(parents=True, exist_ok=True)
    admin = () if "--admin-listen" in flags else ("--admin-listen", "off")
    command = serve_command(home, "--listen", "127.0.0.1:0", "--min-free", "0", *admin, *flags)
    banner = Banner(home / "stdout")
    with running(command, banner.path, banner.is_complete, env, log) as process:
        yield Proxy(banner.url(), process, banner)
