"""Stand-ins for the services that tools download from. Each one holds CONTENT."""

import base64
import gzip
import hashlib
import io
import json
import subprocess
import zipfile
from pathlib import Path

from clients import digest, noise
from harness.process import CLEAN_ENV, Command
from registry import OWNER, Registry, start_registry, tar, write_image
from scripted import Answer, Request, Script
from sites import FOREVER, S3_QUERY, Files, Signer, file_answer
from wrapped import User

CONTENT = noise(2_000_003)
PRIVATE = {"cache-control": "private, max-age=0"}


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


def python_index(
    user: User, is_private: bool, names: tuple[str, str] = ("127.0.0.1", "localhost")
) -> tuple[str, Files]:
    """Has the package `demo`. The names are those of the index and of its file host."""
    path = "/packages/demo-1.0-py3-none-any.whl"
    files = Files({path: wheel()}, PRIVATE if is_private else FOREVER)
    host = "" if is_private else user.sites.serve(files, names[1]).url
    page = f'<a href="{host}{path}#sha256={digest(files.content[path])}">{Path(path).name}</a>'

    def index(request: Request) -> Answer:
        if request.path != "/simple/demo/":
            return files(request)
        headers = {"content-type": "text/html", "cache-control": "max-age=600", "vary": "Accept"}
        return file_answer(request, page.encode(), headers)

    if is_private:
        login = f"Basic {base64.b64encode(b'me:secret').decode()}"
        url = user.sites.serve(guarded(index, login), names[0]).url.replace("//", "//me:secret@")
    else:
        url = user.sites.serve(index, names[0]).url
    return url, files


def npm_registry(user: User, is_private: bool, name: str = "localhost") -> tuple[str, Files]:
    """Has the package `demo`."""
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
    url = user.sites.serve(guarded(registry, "Bearer secret") if is_private else registry, name).url
    return url, files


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


def lfs_forge(user: User) -> tuple[str, Files]:
    """Has the repository `repo`, whose `weights.bin` is on a storage host."""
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
    return url, signer.files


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


def push(user: User, registry: Registry, name: str) -> Command:
    return skopeo(
        "--dest-creds", OWNER, f"oci:{user.home}/image", f"docker://{registry.host}/{name}"
    )


def image_registry(user: User, redirects: bool) -> Registry:
    """Has the image `acme/one`."""
    user.use_gateway()
    user.env["REGISTRY_AUTH_FILE"] = str(user.home / "no-logins.json")
    registry = start_registry(user.sites, redirects=redirects)
    write_image(user.home / "image", CONTENT)
    user.direct(push(user, registry, "acme/one"))
    return registry


def redirecting(user: User, content: bytes) -> tuple[str, Files]:
    """As a release's file is served: by a redirect that may not be kept, to a presigned URL."""
    signer = Signer(Files({"/asset": content}), S3_QUERY)
    storage = user.sites.serve(signer, "localhost")

    def redirect(_: Request) -> Answer:
        location = storage.url + signer.sign("/asset")
        return Answer(302, headers={"location": location, "cache-control": "no-store"})

    return user.sites.serve(redirect).url + "/latest", signer.files
