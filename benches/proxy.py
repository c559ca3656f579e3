"""rangecache with its admin listener, and its process metered."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import harness.proxy

from .client import connect
from .process import PATIENCE_SECONDS, MeteredProcess, started_on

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
    process: MeteredProcess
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
    level, log = ("info", home / "stderr") if logging else ("warn", None)
    usual = ("--origin", origin.url, "--admin-listen", "127.0.0.1:0", "--log-level", level)
    with started_on(core, harness.proxy.run_proxy(home, *usual, *flags, log=log)) as proxy:
        process = MeteredProcess(proxy.process)
        yield Proxy(process, proxy.url, proxy.banner.admin_url(), home / "key.admin-token")
        proxy.process.stop(PATIENCE_SECONDS)
