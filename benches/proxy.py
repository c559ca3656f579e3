"""The binary that RANGECACHE_BIN names, serving."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .client import connect
from .process import Process, running

# What the cache leaves free on a file system, whatever the settings.
LEAST_FREE = 1 << 20


class Upstream(Protocol):
    @property
    def url(self) -> str: ...


@dataclass(frozen=True)
class Stats:
    loading: bool
    objects: int
    index_bytes: int
    # What eviction counts against the size. It shows only while the size exceeds the file system.
    charged_bytes: int


@dataclass(frozen=True)
class Proxy:
    process: Process
    url: str
    admin_url: str
    admin_token_file: Path

    def stats(self) -> Stats:
        with connect(self.admin_url) as client:
            stats = json.load(client.get("/v1/stats"))
        home = stats["directories"][0]
        return Stats(
            loading=stats["loading"],
            objects=sum(namespace["objects"] for namespace in stats["namespaces"]),
            index_bytes=home["index_bytes"],
            charged_bytes=home["limit_bytes"] - home["free_bytes"] + LEAST_FREE,
        )

    def wait_until_loaded(self) -> None:
        self.process.wait_until("the index to load", lambda: not self.stats().loading, every=0.05)


@contextmanager
def run_proxy(
    home: Path, origin: Upstream, *flags: str, core: int | None = None, logging: bool = False
) -> Iterator[Proxy]:
    """The same `home` and origin port give the same cache.

    `logging` keeps the default access log, and so its cost, and sends it to a file.
    """
    home.mkdir(parents=True, exist_ok=True)
    banner = home / "stdout"
    command: list[str | Path] = [
        *(os.environ["RANGECACHE_BIN"], "serve", "--origin", origin.url),
        *("--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"),
        *("--cache-dir", home / "cache", "--key-file", home / "key"),
        *("--min-free", "0", "--log-level", "info" if logging else "warn"),
        *flags,
    ]
    with running(command, banner, core, home / "stderr" if logging else None) as process:
        signs = ("listening on ", "admin on ", "Try: ")
        process.wait_until("its banner", lambda: all(sign in banner.read_text() for sign in signs))
        url, admin_url = (banner.read_text().split(sign)[1].split()[0] for sign in signs[:2])
        yield Proxy(process, url, admin_url, home / "key.admin-token")
