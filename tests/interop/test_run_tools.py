"""Real tools under `rangecache run`, against stand-ins for the services that they use."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from clients import digest, tool
from harness.process import Command
from registry import OWNER, STRANGER, Registry, tar
from services import (
    CONTENT,
    image_registry,
    lfs_forge,
    npm_registry,
    push,
    python_index,
    redirecting,
    skopeo,
)
from wrapped import User, new_user


@pytest.fixture
def user(tmp_path: Path) -> Iterator[User]:
    with new_user(tmp_path) as user:
        yield user


@pytest.mark.parametrize("is_private", [False, True], ids=["public", "private"])
@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_python_packages(user: User, installer: str, is_private: bool) -> None:
    url, files = python_index(user, is_private)
    commands: dict[str, Command] = {
        "pip": [tool("pip"), "install", "--disable-pip-version-check"],
        "uv": [tool("uv"), "pip", "install", "--python", tool("python")],
    }
    # The first index lacks the package, so a 404 is part of the replay.
    indexes = ["--extra-index-url", f"{url}/other", "--index-url", f"{url}/simple"]
    install = [*commands[installer], "--quiet", "--target", "out", *indexes, "demo"]
    user.check_cached(install, lambda: files.sent)


@pytest.mark.parametrize("is_private", [False, True], ids=["public", "private"])
def test_npm(user: User, is_private: bool) -> None:
    url, files = npm_registry(user, is_private)
    flags = ["--silent", "--no-audit", "--no-update-notifier", "--no-save", "--fetch-retries=0"]
    flags += [f"--{url.removeprefix('https:')}/:_authToken=secret"] if is_private else []
    install = ["npm", "install", "--prefix", "out", "--registry", url, *flags, "demo"]
    user.check_cached(install, lambda: files.sent)


def test_git_with_lfs(user: User) -> None:
    """Both git and the batch API use POST, so there is no replay."""
    url, files = lfs_forge(user)
    script = f"git lfs install --skip-repo && git clone {url}/repo out && wc -c < out/weights.bin"
    user.check_cached(["sh", "-c", script], lambda: files.sent, replays=False)


def pull(registry: Registry, name: str, login: str = OWNER) -> Command:
    return skopeo("--src-creds", login, f"docker://{registry.host}/{name}", "dir:out")


@pytest.fixture(params=[False, True], ids=["one host", "storage host"])
def registry(request: pytest.FixtureRequest, user: User) -> Registry:
    return image_registry(user, redirects=request.param)


def test_skopeo(user: User, registry: Registry) -> None:
    user.check_cached(pull(registry, "acme/one"), registry.sent)


def test_repositories_share_a_layer_and_a_stranger_gets_none(
    user: User, registry: Registry
) -> None:
    user.run(push(user, registry, "acme/two"))
    expected = user.run(pull(registry, "acme/one")).result
    sent = registry.sent()
    assert user.run(pull(registry, "acme/two")).result == expected
    assert registry.sent() == sent
    refused = user.run(pull(registry, "acme/one", STRANGER), check=False)
    assert "denied" in refused.stderr
    blob = f"https://{registry.host}/v2/acme/one/blobs/sha256:{digest(tar({'data': CONTENT}))}"
    assert user.run(["curl", "-s", "-o", "out/x", "-w", "%{http_code}", blob]).stdout == "401"


@pytest.mark.parametrize("fetcher", ["curl -fsSL -o out/file", "wget -nv -O out/file"])
def test_downloaders(user: User, fetcher: str) -> None:
    (user.home / "wgetrc").write_text(f"ca_certificate = {user.sites.ca_file}\n")
    user.env["SYSTEM_WGETRC"] = str(user.home / "wgetrc")
    url, files = redirecting(user, CONTENT)
    user.check_cached([*fetcher.split(), url], lambda: files.sent)


@pytest.mark.parametrize(
    "player",
    [
        "ffmpeg -nostdin -loglevel error -xerror -i {} -f framemd5 -",
        "mpv --no-config --msg-level=all=error --ytdl=no --o=out/frames"
        " --of=framemd5 --ovc=rawvideo {}",
    ],
    ids=["ffmpeg", "mpv"],
)
def test_players(user: User, player: str) -> None:
    """The film's index comes last, so they have to seek."""
    picture = "testsrc2=size=320x240:rate=25:duration=2,noise=alls=40:allf=t"
    made = user.direct(f"ffmpeg -f lavfi -i {picture} -c:v mpeg4 -q:v 5 film.mp4".split())
    url, files = redirecting(user, (made.directory / "film.mp4").read_bytes())
    user.check_cached(player.format(url).split(), lambda: files.sent)
