"""Real tools under `rangecache run`, against stand-ins for the services that they use."""

import base64
import gzip
import hashlib
import io
import json
import subprocess
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from clients import digest, noise, tool
from harness.process import CLEAN_ENV, Command
from registry import OWNER, STRANGER, Registry, start_registry, tar, write_image
from scripted import Answer, Request, Script
from sites import FOREVER, S3_QUERY, Files, Signer, file_answer
from wrapped import User, new_user

CONTENT = noise(2_000_003)
PRIVATE = {"cache-control": "private, max-age=0"}


@pytest.fixture
def user(tmp_path: Path) -> Iterator[User]:
    with new_user(tmp_path) as user:
        yield user


def guarded(script: Script, authorization: str) -> Script:
    def check(request: Request) -> Answer | None:
        if request.headers.get("authorization") == authorization:
            return script(request)
        return Answer(401, headers={"www-authenticate": 'Basic realm="site"'})

    return check


def wheel() -> bytes:
    files = {
        "demo/data.bin": CONTENT,
        "demo-1.0.dist-info/METADATA": b"Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n",
        "demo-1.0.dist-info/WHEEL": b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
        "demo-1.0.dist-info/RECORD": b"",
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("is_private", [False, True], ids=["public", "private"])
@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_python_packages(user: User, installer: str, is_private: bool) -> None:
    path = "/packages/demo-1.0-py3-none-any.whl"
    files = Files({path: wheel()}, PRIVATE if is_private else FOREVER)
    host = "" if is_private else user.sites.serve(files, "localhost").url
    page = f'<a href="{host}{path}#sha256={digest(files.content[path])}">{Path(path).name}</a>'

    def index(request: Request) -> Answer:
        if request.path != "/simple/demo/":
            return files(request)
        headers = {"content-type": "text/html", "cache-control": "max-age=600", "vary": "Accept"}
        return file_answer(request, page.encode(), headers)

    if is_private:
        login = f"Basic {base64.b64encode(b'me:secret').decode()}"
        url = user.sites.serve(guarded(index, login)).url.replace("//", "//me:secret@")
    else:
        url = user.sites.serve(index).url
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
    package = {"name": "demo", "version": "1.0.0"}
    tarball = tar({"package/package.json": json.dumps(package).encode(), "package/data": CONTENT})
    files = Files({"/demo/-/demo-1.0.0.tgz": tarball}, PRIVATE if is_private else FOREVER)

    def registry(request: Request) -> Answer:
        if request.path != "/demo":
            return files(request)
        integrity = f"sha512-{base64.b64encode(hashlib.sha512(tarball).digest()).decode()}"
        dist = {"tarball": f"{url}/demo/-/demo-1.0.0.tgz", "integrity": integrity}
        versions = {"1.0.0": package | {"dist": dist}}
        body = json.dumps({"name": "demo", "dist-tags": {"latest": "1.0.0"}, "versions": versions})
        headers = {"content-type": "application/json", "vary": "accept-encoding, accept"}
        if "gzip" not in request.headers.get("accept-encoding", ""):
            return file_answer(request, body.encode(), headers)
        packed = gzip.compress(body.encode(), mtime=0)
        return file_answer(request, packed, headers | {"content-encoding": "gzip"})

    # Through any proxy, npm rejects a certificate for an address.
    url = user.sites.serve(
        guarded(registry, "Bearer secret") if is_private else registry, "localhost"
    ).url
    flags = ["--silent", "--no-audit", "--no-update-notifier", "--no-save", "--fetch-retries=0"]
    flags += [f"--{url.removeprefix('https:')}/:_authToken=secret"] if is_private else []
    install = ["npm", "install", "--prefix", "out", "--registry", url, *flags, "demo"]
    user.check_cached(install, lambda: files.sent)


def git_backend(root: Path, request: Request) -> Answer:
    env = {
        "GIT_PROJECT_ROOT": str(root),
        "GIT_HTTP_EXPORT_ALL": "1",
        "GIT_PROTOCOL": request.headers.get("git-protocol", ""),
        "REQUEST_METHOD": request.method,
        "PATH_INFO": request.path,
        "QUERY_STRING": request.target.partition("?")[2],
        "CONTENT_TYPE": request.headers.get("content-type", ""),
    }
    said = subprocess.check_output(["git", "http-backend"], env=CLEAN_ENV | env, input=request.body)
    head, _, body = said.partition(b"\r\n\r\n")
    fields = (line.partition(": ") for line in head.decode().splitlines())
    headers = {name.lower(): value for name, _, value in fields}
    return Answer(int(headers.pop("status", "200")[:3]), body, headers)


def test_git_with_lfs(user: User) -> None:
    """Both git and the batch API use POST, so there is no replay."""
    oid, size = digest(CONTENT), len(CONTENT)
    source = user.home / "repo"
    source.mkdir()
    (source / ".gitattributes").write_text("*.bin filter=lfs -text\n")
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {size}\n"
    (source / "weights.bin").write_text(pointer)
    git = ["git", "-C", str(source), "-c", "user.name=A", "-c", "user.email=a@example.test"]
    user.env["GIT_CONFIG_NOSYSTEM"] = "1"
    for step in (["init"], ["add", "."], ["commit", "-m", "Add weights"]):
        user.direct([*git, *step])
    signer = Signer(Files({f"/lfs/{oid}": CONTENT}), S3_QUERY)
    storage = user.sites.serve(signer, "storage.test")

    def forge(request: Request) -> Answer:
        if not request.path.endswith("/info/lfs/objects/batch"):
            return git_backend(user.home, request)
        actions = {"download": {"href": storage.url + signer.sign(f"/lfs/{oid}")}}
        batch = {"objects": [{"oid": oid, "size": size, "authenticated": True, "actions": actions}]}
        return Answer(
            200, json.dumps(batch).encode(), {"content-type": "application/vnd.git-lfs+json"}
        )

    url = user.sites.serve(forge, "forge.test").url
    user.use_gateway()
    script = f"git lfs install --skip-repo && git clone {url}/repo out && wc -c < out/weights.bin"
    user.check_cached(["sh", "-c", script], lambda: signer.files.sent, replays=False)


def skopeo(*arguments: str) -> Command:
    # Root's skopeo would otherwise remember blobs outside its home.
    return [
        "env",
        "_CONTAINERS_ROOTLESS_UID=1",
        "skopeo",
        "--insecure-policy",
        "copy",
        "-q",
        *arguments,
    ]


def pull(registry: Registry, name: str, login: str = OWNER) -> Command:
    return skopeo("--src-creds", login, f"docker://{registry.host}/{name}", "dir:out")


def push(user: User, registry: Registry, name: str) -> Command:
    return skopeo(
        "--dest-creds", OWNER, f"oci:{user.home}/image", f"docker://{registry.host}/{name}"
    )


@pytest.fixture(params=[False, True], ids=["one host", "storage host"])
def registry(request: pytest.FixtureRequest, user: User) -> Registry:
    user.use_gateway()
    user.env["REGISTRY_AUTH_FILE"] = str(user.home / "no-logins.json")
    registry = start_registry(user.sites, redirects=request.param)
    write_image(user.home / "image", CONTENT)
    user.direct(push(user, registry, "acme/one"))
    return registry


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


def redirecting(user: User, content: bytes) -> tuple[str, Files]:
    """As a release's file is served: by a redirect that may not be kept, to a presigned URL."""
    signer = Signer(Files({"/asset": content}), S3_QUERY)
    storage = user.sites.serve(signer, "localhost")

    def redirect(_: Request) -> Answer:
        location = storage.url + signer.sign("/asset")
        return Answer(302, headers={"location": location, "cache-control": "no-store"})

    return user.sites.serve(redirect).url + "/latest", signer.files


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
