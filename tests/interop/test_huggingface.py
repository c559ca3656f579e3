"""huggingface_hub learns a file's identity from a redirect that the proxy follows for it."""

import sys
from collections.abc import Iterator
from pathlib import Path

import pytest

from clients import digest, noise, run
from harness.proxy import FILL_BELOW, Proxy, run_proxy
from hub import FILE, REPO, Hub, run_hub

SIZE = FILL_BELOW + 1_000_003
# The library reads its settings once, on import, so it gets a process of its own.
DOWNLOAD = f"import huggingface_hub as hf; print(hf.hf_hub_download({REPO!r}, {FILE!r}))"


@pytest.fixture
def hub() -> Iterator[Hub]:
    with run_hub() as server:
        server.content, server.commit = noise(SIZE), "a" * 40
        yield server


@pytest.fixture
def proxy(tmp_path: Path, hub: Hub) -> Iterator[Proxy]:
    with run_proxy(tmp_path / "proxy", "--origin", hub.url) as server:
        yield server


def check_download(hub: Hub, proxy: Proxy, home: Path, token: str = "") -> None:
    env = {
        "HF_ENDPOINT": proxy.url,
        "HF_HOME": str(home),
        "HF_TOKEN": token,
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HUB_DISABLE_XET": "1",
        "HF_HUB_DISABLE_PROGRESS_BARS": "1",
    }
    copy = Path(run(sys.executable, "-c", DOWNLOAD, env=env).strip())
    assert digest(copy) == digest(hub.content)
    # The client names these after X-Repo-Commit and X-Linked-ETag.
    assert copy.parent.name == hub.commit
    assert copy.resolve().name == digest(hub.content)


def test_a_second_machine_downloads_from_the_cache(tmp_path: Path, hub: Hub, proxy: Proxy) -> None:
    check_download(hub, proxy, tmp_path / "first")
    # As storage refuses HEAD, the proxy asks it for one byte instead.
    assert SIZE <= sum(hub.body_sizes) <= SIZE + 1
    check_download(hub, proxy, tmp_path / "second")
    assert sum(hub.body_sizes) <= SIZE + 2


def test_new_commits_are_seen_at_once(tmp_path: Path, hub: Hub, proxy: Proxy) -> None:
    check_download(hub, proxy, tmp_path / "first")
    # Only the hop changes when a commit leaves the file alone.
    hub.commit = "b" * 40
    check_download(hub, proxy, tmp_path / "second")
    hub.content, hub.commit = hub.content[::-1], "c" * 40
    check_download(hub, proxy, tmp_path / "second")


def test_a_token_reaches_only_the_hub(tmp_path: Path, hub: Hub, proxy: Proxy) -> None:
    check_download(hub, proxy, tmp_path / "home", token="made-up")
    resolves = [request for request in hub.hub_requests if request.target.endswith(FILE)]
    assert {request.headers.get("authorization") for request in resolves} == {"Bearer made-up"}
    assert {request.headers.get("authorization") for request in hub.storage_requests} == {None}
