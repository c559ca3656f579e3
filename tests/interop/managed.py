"""A running rangecache, with the commands that manage it."""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from harness.process import CLEAN_ENV, PATIENCE_SECONDS
from harness.proxy import Proxy, run_proxy
from scripted import Answer, fetch

# What a name gives that only the origin could answer for.
UNREACHABLE = (502, 504)


@dataclass(frozen=True)
class Managed:
    home: Path
    proxy: Proxy

    @property
    def url(self) -> str:
        return self.proxy.url

    @property
    def env(self) -> dict[str, str]:
        """What leads a command to this cache."""
        files = {"RANGECACHE_CACHE_DIR": "cache", "RANGECACHE_KEY_FILE": "key"}
        return CLEAN_ENV | {name: str(self.home / file) for name, file in files.items()}

    def attempt(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        command = [os.environ["RANGECACHE_BIN"], *arguments]
        return subprocess.run(
            command, env=self.env, capture_output=True, text=True, timeout=PATIENCE_SECONDS
        )

    def run(self, *arguments: str | Path) -> str:
        """All the output of a command that has to succeed."""
        done = self.attempt(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def refusal(self, *arguments: str | Path) -> str:
        done = self.attempt(*arguments)
        assert done.returncode == 1, done.stdout + done.stderr
        return done.stderr

    def job(self, *arguments: str) -> Any:
        [job] = json.loads(self.run(*arguments, "--json"))["jobs"]
        return job

    def pin_all(self, *arguments: str) -> None:
        """Pins a collection, and then evicts whatever the pin does not hold."""
        self.run("pin", "--recursive", *arguments)
        self.run("purge", "--to", "0")

    def pins(self) -> Any:
        token = (self.home / "key.admin-token").read_text().strip()
        url = f"{self.proxy.banner.admin_url()}/v1/pins"
        return json.loads(fetch(url, {"Authorization": f"Bearer {token}"}).body)["pins"]

    def get(self, path: str, headers: Mapping[str, str] | None = None) -> Answer:
        return fetch(self.url + quote(path, safe="/:?=&"), headers)

    def holds(self, path: str) -> bool:
        return self.get(path, {"Cache-Control": "only-if-cached, max-stale"}).status == 200


@contextmanager
def run_managed(home: Path, *flags: str, env: Mapping[str, str] | None = None) -> Iterator[Managed]:
    with run_proxy(home, "--admin-listen", "127.0.0.1:0", *flags, env=env) as proxy:
        yield Managed(home, proxy)


def write_tree(root: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)


def read_tree(root: Path) -> dict[str, bytes]:
    files = (path for path in root.rglob("*") if path.is_file())
    return {str(path.relative_to(root)): path.read_bytes() for path in files}
