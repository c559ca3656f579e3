"""huggingface_hub reads a pinned repository with the Hub gone."""

import hashlib
import json
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from clients import digest, noise, run
from managed import UNREACHABLE, Managed, read_tree, run_managed
from scripted import Answer, Request, run_scripted

REPO = "acme/model"
OLD, NEW = "a" * 40, "b" * 40
FIRST = {"config.json": b"{}", "weights.bin": noise(300_000), "sub dir/é+.txt": b"notes"}
SECOND = FIRST | {"config.json": b'{"new": 1}', "added.txt": b"added"}
COMMITS = {OLD: FIRST, NEW: SECOND}
PAGE = 2


def tagged(request: Request, content: bytes, headers: dict[str, str]) -> Answer:
    headers = {"etag": f'"{hashlib.sha1(content).hexdigest()}"'} | headers
    if request.headers.get("if-none-match") == headers["etag"]:
        return Answer(304, headers=headers)
    return Answer(200, content, headers)


def as_json(request: Request, value: object, headers: dict[str, str]) -> Answer:
    kind = {"content-type": "application/json"}
    return tagged(request, json.dumps(value).encode(), kind | headers)


def describe(name: str, content: bytes) -> dict[str, object]:
    entry = {"type": "file", "path": name, "size": len(content), "oid": digest(content)[:40]}
    lfs = {"oid": digest(content), "size": len(content), "pointerSize": 130}
    return entry | ({"lfs": lfs, "xetHash": "c" * 64} if name.endswith(".bin") else {})


@dataclass
class Hub:
    """Its listings come in pages, and its large files from signed storage."""

    refs: dict[str, str] = field(default_factory=lambda: {"main": NEW, "v1": OLD})
    url: str = ""
    storage_url: str = ""
    running: ExitStack = field(default_factory=ExitStack)

    def answer(self, request: Request) -> Answer:
        api = rf"/api/models/{REPO}(?:/(revision|tree)/([^/]+))?()"
        found = re.fullmatch(api, request.path)
        found = found or re.fullmatch(rf"/{REPO}/(resolve)/([^/]+)/(.+)", request.path)
        if not found:
            return Answer(200, b"<html>The model's card</html>", {"content-type": "text/html"})
        route, revision, name = found.groups()
        commit = self.refs.get(revision or "main", revision)
        if commit not in COMMITS:
            return Answer(404, headers={"x-error-code": "RevisionNotFound"})
        if route == "resolve":
            return self.file(request, commit, name)
        if route == "tree":
            return self.tree(request, commit)
        siblings = [{"rfilename": name} for name in COMMITS[commit]]
        return as_json(request, {"id": REPO, "sha": commit, "siblings": siblings}, {})

    def tree(self, request: Request, commit: str) -> Answer:
        entries = [describe(*file) for file in COMMITS[commit].items()]
        start = int(request.query.get("cursor", ["0"])[0])
        rest = f"{self.url}{request.path}?expand=false&recursive=true&cursor={start + PAGE}"
        link = {"link": f'<{rest}>; rel="next"'} if entries[start + PAGE :] else {}
        return as_json(request, entries[start : start + PAGE], link)

    def file(self, request: Request, commit: str, name: str) -> Answer:
        headers, content = {"x-repo-commit": commit}, COMMITS[commit].get(name)
        if content is None:
            return Answer(404, headers=headers | {"x-error-code": "EntryNotFound"})
        if not name.endswith(".bin"):
            return tagged(request, content, headers)
        headers |= {
            "location": f"{self.storage_url}/{name}?Signature=1",
            "cache-control": "no-store",
            "x-linked-etag": f'"{digest(content)}"',
            "x-linked-size": str(len(content)),
            "x-xet-hash": "c" * 64,
            "link": f'<{self.url}/api/models/{REPO}/xet-read-token/{commit}>; rel="xet-auth"',
        }
        return Answer(302, headers=headers)


@pytest.fixture
def hub() -> Iterator[Hub]:
    hub = Hub()
    with hub.running as running:
        storage = run_scripted(lambda request: tagged(request, FIRST[request.path[1:]], {}))
        hub.storage_url = running.enter_context(storage).url
        hub.url = running.enter_context(run_scripted(hub.answer)).url
        yield hub


@pytest.fixture
def cache(tmp_path: Path, hub: Hub) -> Iterator[Managed]:
    with run_managed(tmp_path / "proxy", "--origin", hub.url) as running:
        yield running


def call(cache: Managed, home: Path, expression: str) -> str:
    env = {"HF_ENDPOINT": cache.url, "HF_HOME": str(home), "HF_HUB_DISABLE_TELEMETRY": "1"}
    program = f"from huggingface_hub import *; print({expression})"
    return run(sys.executable, "-c", program, env=env).strip()


@pytest.mark.parametrize(
    ("root", "revision", "commit"),
    [(f"/{REPO}", "main", NEW), (f"/{REPO}/", "main", NEW), (f"/{REPO}/tree/v1", "v1", OLD)],
)
def test_a_repository_is_downloaded_offline(
    tmp_path: Path, hub: Hub, cache: Managed, root: str, revision: str, commit: str
) -> None:
    cache.pin_all(root)
    hub.running.close()
    assert [pin["object"] for pin in cache.pins()] == [root]

    snapshot = Path(
        call(cache, tmp_path / "a", f"snapshot_download({REPO!r}, revision={revision!r})")
    )
    assert (snapshot.name, read_tree(snapshot)) == (commit, COMMITS[commit])
    download = f"hf_hub_download({REPO!r}, 'weights.bin', revision={revision!r})"
    weights = Path(call(cache, tmp_path / "b", download))
    assert (weights.parent.name, digest(weights)) == (commit, digest(FIRST["weights.bin"]))
    # Libraries look for optional files, and go on only if the Hub itself denies them.
    absent = cache.get(f"/{REPO}/resolve/{revision}/absent.json")
    assert (absent.status, absent.headers["x-error-code"]) == (404, "EntryNotFound")


def test_pinning_again_follows_the_branch(tmp_path: Path, hub: Hub, cache: Managed) -> None:
    for hub.refs["main"] in (OLD, NEW):
        cache.pin_all("--exclude", "*.bin", f"/{REPO}")
    hub.running.close()
    download = f"snapshot_download({REPO!r}, ignore_patterns='*.bin')"
    assert read_tree(Path(call(cache, tmp_path / "a", download))) == {
        name: content for name, content in SECOND.items() if name != "weights.bin"
    }
    assert cache.get(f"/{REPO}/resolve/main/weights.bin").status in UNREACHABLE


def test_a_look_at_a_newer_commit_does_not_spoil_the_pin(
    tmp_path: Path, hub: Hub, cache: Managed
) -> None:
    hub.refs["main"] = OLD
    cache.pin_all(f"/{REPO}")
    hub.refs["main"] = NEW
    assert call(cache, tmp_path / "a", f"model_info({REPO!r}, revision='main').sha") == NEW
    hub.running.close()
    assert read_tree(Path(call(cache, tmp_path / "a", f"snapshot_download({REPO!r})"))) == FIRST


def test_an_unknown_revision_is_refused(cache: Managed) -> None:
    assert "revision" in cache.refusal("pin", "--recursive", f"/{REPO}/tree/v9")
    assert cache.pins() == []
