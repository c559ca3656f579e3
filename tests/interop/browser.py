"""Chromium, and the dashboard of a running rangecache."""

import os
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from playwright.sync_api import Browser, expect, sync_playwright

from harness.process import CLEAN_ENV, PATIENCE_SECONDS
from harness.proxy import run_proxy

# A browser calls home unless it is told not to.
LOOPBACK_ONLY = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def run_chromium() -> Iterator[Browser]:
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "Chromium is not on PATH; tests/interop/run installs it"
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=LOOPBACK_ONLY) as browser,
    ):
        yield browser


@dataclass(frozen=True)
class Cache:
    url: str
    dashboard: str
    """As `rangecache ui` prints it, with the token."""

    def read(self, path: str, byte_range: str | None = None) -> None:
        headers = {"Range": f"bytes={byte_range}"} if byte_range else {}
        request = Request(self.url + path, headers=headers)
        with build_opener(ProxyHandler({})).open(request, timeout=PATIENCE_SECONDS) as response:
            response.read()


@contextmanager
def run_cache(
    home: Path, origin: str, admin: str = "127.0.0.1:0", flags: Sequence[str] = ()
) -> Iterator[Cache]:
    """Fetches only what is asked for, so that the maps are predictable."""
    exact = ("--fill-below", "0", "--read-ahead", "0")
    with run_proxy(home, "--origin", origin, "--admin-listen", admin, *exact, *flags) as proxy:
        command = [os.environ["RANGECACHE_BIN"], "ui", "--cache-dir", str(home / "cache")]
        yield Cache(proxy.url, subprocess.check_output(command, env=CLEAN_ENV, text=True).strip())
