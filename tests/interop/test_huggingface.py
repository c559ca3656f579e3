"""huggingface_hub with its defaults, logged in and with hf_xet: by HF_ENDPOINT, and under `run`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import pytest

from clients import PROGRAMS, digest, noise
from harness.process import Command
from harness.proxy import FILL_BELOW, run_proxy
from hub import FILE, REPO, TOKEN, Hub
from wrapped import User, new_user

SIZE = FILL_BELOW + 1_000_003
SNAPSHOT: Command = [sys.executable, PROGRAMS / "hub_download.py", REPO]
DOWNLOAD = [*SNAPSHOT, FILE]


@pytest.fixture
def user(tmp_path: Path) -> Iterator[User]:
    with new_user(tmp_path) as user:
        yield user


@pytest.fixture
def hub(user: User) -> Hub:
    hub = Hub(
        {"README.md": b"# Model", "config.json": b"{}", FILE: noise(SIZE), "b.bin": noise(99)}
    )
    hub.site, hub.storage = user.sites.serve(hub), user.sites.serve(hub.signer, "localhost")
    user.env |= {"HF_ENDPOINT": hub.site.url, "HF_TOKEN": TOKEN, "HF_HUB_DISABLE_TELEMETRY": "1"}
    return hub


@pytest.fixture
def endpoint(request: pytest.FixtureRequest, user: User, hub: Hub) -> Iterator[None]:
    flags = ["--origin", hub.site.url, "--ca-file", str(user.sites.ca_file)]
    with run_proxy(user.home, *flags, *getattr(request, "param", [])) as proxy:
        user.env["HF_ENDPOINT"] = proxy.url
        yield


sharing = pytest.mark.parametrize(
    "endpoint", [["--share-authorised"]], indirect=True, ids=["shared"]
)


def line(hub: Hub) -> str:
    """The client names a file after X-Repo-Commit and X-Linked-ETag."""
    return f"{hub.commit} {digest(hub.files[FILE])} {digest(hub.files[FILE])}\n"


def direct_snapshot(user: User, hub: Hub) -> str:
    plain = ["env", "HF_HUB_DISABLE_XET=1", f"HF_ENDPOINT={hub.site.url}"]
    printed = user.direct([*plain, *SNAPSHOT]).stdout
    assert len(printed.splitlines()) == len(hub.files)
    hub.signer.files.sizes.clear()
    hub.site.seen.clear()
    return printed


@pytest.mark.parametrize("command", [DOWNLOAD, SNAPSHOT], ids=["file", "snapshot"])
def test_by_itself_the_client_takes_xet(user: User, hub: Hub, command: Command) -> None:
    user.direct(command, check=False)
    assert hub.was_asked_for_xet()


@pytest.mark.usefixtures("endpoint")
def test_a_second_machine_downloads_from_the_cache(user: User, hub: Hub) -> None:
    del user.env["HF_TOKEN"]
    for _ in range(2):
        assert user.direct(DOWNLOAD).stdout == line(hub)
        assert hub.sent() == SIZE


@pytest.mark.usefixtures("endpoint")
def test_new_commits_are_seen_at_once(user: User, hub: Hub) -> None:
    del user.env["HF_TOKEN"]
    assert user.direct(DOWNLOAD).stdout == line(hub)
    # Only the hop changes when a commit leaves the file alone.
    hub.commit = "b" * 40
    assert user.direct(DOWNLOAD).stdout == line(hub)
    hub.files[FILE], hub.commit = hub.files[FILE][::-1], "c" * 40
    assert user.direct(DOWNLOAD).stdout == line(hub)


@pytest.mark.usefixtures("endpoint")
def test_a_token_reaches_only_the_hub(user: User, hub: Hub) -> None:
    assert user.direct(DOWNLOAD).stdout == line(hub)
    resolves = [request for request in hub.site.seen if request.target.endswith(FILE)]
    assert {request.headers.get("authorization") for request in resolves} == {f"Bearer {TOKEN}"}
    assert {request.headers.get("authorization") for request in hub.storage.seen} == {None}


@sharing
@pytest.mark.usefixtures("endpoint")
def test_an_endpoint_keeps_one_copy_of_a_gated_model(user: User, hub: Hub) -> None:
    hub.is_gated = True
    expected = direct_snapshot(user, hub)
    assert user.direct(DOWNLOAD).stdout == line(hub)
    # With no CA to trust, the client fails if a listing's next page leads it to the Hub.
    for _ in range(2):
        assert user.direct(["env", "-u", "SSL_CERT_FILE", *SNAPSHOT]).stdout == expected
        assert hub.sent() == SIZE + 99
    user.env["HF_TOKEN"] = "hf_another"
    assert "GatedRepoError" in user.direct(DOWNLOAD, check=False).stderr


def test_run_keeps_one_copy_of_a_gated_model_and_replays_it(user: User, hub: Hub) -> None:
    hub.is_gated = True
    expected = direct_snapshot(user, hub)
    assert user.run(DOWNLOAD, "--pin", "file").stdout == line(hub)
    for flags in ([], ["--pin", "model"]):
        assert user.run(SNAPSHOT, *flags).stdout == expected
        assert hub.sent() == SIZE + 99
    stranger = user.run(["env", "HF_TOKEN=hf_another", *DOWNLOAD], check=False)
    assert "GatedRepoError" in stranger.stderr
    user.sites.close()
    assert user.run(SNAPSHOT, "--offline").stdout == expected
    assert user.run(DOWNLOAD, "--offline").stdout == line(hub)
