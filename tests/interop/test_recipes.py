"""Runs the text of each block in docs/recipes.md and in the README's "Four ways in".

A runner sets up what the blocks under one heading talk to, and names their placeholders. A heading
with no runner fails, and so does a line that its runner leaves out.
"""

import base64
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from inspect import getfullargspec
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import Response

from browser import run_chromium
from clients import digest, noise, run
from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS
from hub import FILE, REPO, TOKEN, Hub
from managed import read_tree, write_tree
from manual import ROOT, Block, Reader, new_reader, sections
from meter import Meter, metered
from registry import OWNER, tar
from s3 import REGION, S3
from scripted import Answer, fetch, run_scripted
from services import CONTENT, image_registry, lfs_forge, npm_registry, python_index
from sites import FOREVER, Files
from test_collections import rclone_dav
from wrapped import Outcome

RECIPES = sections((ROOT / "docs/recipes.md").read_text())
WAYS_IN = sections((ROOT / "README.md").read_text().split("\n## Four ways in")[1].split("\n## ")[0])
# The servers that the recipes below these headings share.
[URL_SERVER], [S3_SERVER] = RECIPES.pop("By URL"), RECIPES.pop("As S3")
PAGES = [*RECIPES.items(), *WAYS_IN.items()]

TREE = {"a b.bin": CONTENT, "sub/c.bin": noise(1000)}
# Few enough for one block, so that no fetch is left running after the first query.
AMOUNTS = range(500)

Check = Callable[[Outcome], bool]
Runner = Callable[..., None]
RUNNERS: dict[str, Runner] = {}


def runs(*headings: str) -> Callable[[Runner], Runner]:
    """A runner takes the reader, then the blocks, then by keyword the fixtures that it needs."""

    def register(runner: Runner) -> Runner:
        RUNNERS.update(dict.fromkeys(headings, runner))
        return runner

    return register


@pytest.fixture
def reader(tmp_path: Path) -> Iterator[Reader]:
    with new_reader(tmp_path) as reader:
        yield reader


@pytest.mark.parametrize(("heading", "blocks"), PAGES, ids=[heading for heading, _ in PAGES])
def test_recipe(
    request: pytest.FixtureRequest, reader: Reader, heading: str, blocks: list[Block]
) -> None:
    assert heading in RUNNERS, "these blocks have no runner"
    runner = RUNNERS[heading]
    fixtures = {name: request.getfixturevalue(name) for name in getfullargspec(runner).kwonlyargs}
    runner(reader, *blocks, **fixtures)
    assert {number for block in blocks for number in block.lines} <= reader.typed


def test_every_runner_has_its_recipe() -> None:
    assert sorted(RUNNERS) == sorted(heading for heading, _ in PAGES)


def leaves(files: Mapping[str, bytes], folder: str = "") -> Check:
    """Each name is a pattern that one file must match."""

    def check(outcome: Outcome) -> bool:
        for name, content in files.items():
            [path] = (outcome.directory / folder).glob(name)
            assert digest(path) == digest(content), name
        return True

    return check


def prints(value: object) -> Check:
    return lambda outcome: outcome.stdout == f"{value}\n"


def counter(files: Files) -> Callable[[], int]:
    return lambda: files.sent


def example_com(reader: Reader, content: dict[str, bytes], name: str = "127.0.0.1") -> Files:
    """`run` leaves loopback alone, so its recipes need a name under .test."""
    files = Files(content, FOREVER)
    reader.placeholders["https://example.com"] = reader.user.sites.serve(files, name).url
    return files


# Packages, repositories and images


def pypi(reader: Reader) -> Files:
    url, files = python_index(reader.user, False, ("index.test", "files.test"))
    reader.placeholders["torch"] = "demo"
    reader.user.env |= dict.fromkeys(("PIP_INDEX_URL", "UV_DEFAULT_INDEX"), f"{url}/simple")
    reader.user.env |= {"PIP_CONFIG_FILE": os.devnull, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    reader.user.env["UV_PYTHON_DOWNLOADS"] = "never"
    return files


def leaves_wheel(files: Files) -> Check:
    return leaves({Path(path).name: content for path, content in files.content.items()})


@runs("pip")
def pip(reader: Reader, download: Block) -> None:
    files = pypi(reader)
    reader.run_twice(download, leaves_wheel(files), counter(files))


@runs("uv")
def uv(reader: Reader, install: Block) -> None:
    files = pypi(reader)
    installed = leaves({".venv/lib/*/site-packages/demo/data.bin": CONTENT})
    reader.run_twice(install, installed, counter(files))


@runs("Any command, offline")
def pip_offline(reader: Reader, record: Block, replay: Block) -> None:
    is_right = leaves_wheel(pypi(reader))
    assert is_right(reader.run(record))
    reader.user.sites.close()
    assert is_right(reader.run(replay))


@runs("npm")
def npm(reader: Reader, install: Block) -> None:
    url, files = npm_registry(reader.user, False, "npm.test")
    reader.files["package.json"] = json.dumps({"dependencies": {"demo": "1.0.0"}}).encode()
    reader.files[".npmrc"] = f"registry={url}\nupdate-notifier=false\nfetch-retries=0\n".encode()
    reader.run_twice(install, leaves({"node_modules/demo/data": CONTENT}), counter(files))


@runs("Git LFS")
def git_lfs(reader: Reader, clone: Block) -> None:
    reader.placeholders["https://example.com"], files = lfs_forge(reader.user)
    home = reader.execute(["git", "lfs", "install", "--skip-repo"]).directory
    reader.files[".gitconfig"] = (home / ".gitconfig").read_bytes()
    reader.run_twice(clone, leaves({"repo/weights.bin": CONTENT}), counter(files))


@runs("skopeo")
def skopeo(reader: Reader, copy: Block) -> None:
    registry = image_registry(reader.user, redirects=True)
    reader.placeholders["registry.example.com/team/image"] = f"{registry.host}/acme/one"
    login = {"auths": {registry.host: {"auth": base64.b64encode(OWNER.encode()).decode()}}}
    Path(reader.user.env["REGISTRY_AUTH_FILE"]).write_text(json.dumps(login))
    policy = {"default": [{"type": "insecureAcceptAnything"}]}
    reader.files[".config/containers/policy.json"] = json.dumps(policy).encode()
    reader.user.env["_CONTAINERS_ROOTLESS_UID"] = "1"
    layer = tar({"data": CONTENT})
    reader.run_twice(copy, leaves({digest(layer): layer}, "image"), counter(registry.storage))


def gated_hub(reader: Reader, name: str, storage: str) -> Hub:
    hub = Hub({"config.json": b"{}", FILE: CONTENT}, is_gated=True)
    sites = reader.user.sites
    hub.site, hub.storage = sites.serve(hub, name), sites.serve(hub.signer, storage)
    reader.placeholders |= {"OWNER/NAME": REPO, "https://huggingface.co": hub.site.url}
    reader.user.env |= {"HF_ENDPOINT": hub.site.url, "HF_TOKEN": TOKEN}
    reader.user.env |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_UPDATE_CHECK": "1"}
    return hub


@runs("Hugging Face")
def hub_under_run(reader: Reader, download: Block) -> None:
    hub = gated_hub(reader, "hub.test", "storage.test")
    reader.run_twice(download, leaves(hub.files, "model"), hub.sent)


@runs("A Hugging Face endpoint")
def hub_endpoint(reader: Reader, serve: Block, download: Block) -> None:
    hub = gated_hub(reader, "127.0.0.1", "localhost")
    reader.serve(serve)
    reader.run_twice(download, leaves(hub.files, "model"), hub.sent)


# Plain downloads

DATA = {"/data.bin": CONTENT}
leaves_data = leaves({"data.bin": CONTENT})


@runs("curl and Wget")
def downloaders(reader: Reader, downloads: Block) -> None:
    for download in downloads.split():
        files = example_com(reader, DATA, "example.test")
        reader.run_twice(download, leaves_data, counter(files))


@runs("A whole shell")
def shell(reader: Reader, serve: Block, commands: Block) -> None:
    files = example_com(reader, DATA, "example.test")
    reader.serve(serve)
    reader.run_twice(commands, leaves_data, counter(files))


@runs("aria2")
def aria2(reader: Reader, download: Block) -> None:
    files = example_com(reader, DATA)
    reader.serve(URL_SERVER)
    reader.run_twice(download, leaves_data, counter(files))


@runs("Resuming with curl")
def curl_resuming(reader: Reader, download: Block) -> None:
    files = example_com(reader, DATA)
    reader.serve(URL_SERVER)
    assert leaves_data(reader.run(download))
    # Unlike the real start, so that a download from the first byte would show.
    reader.files["data.bin"] = start = bytes(1_000_001)
    assert leaves({"data.bin": start + CONTENT[len(start) :]})(reader.run(download))
    assert files.sent == len(CONTENT)


@runs("curl on a Unix socket")
def curl_on_a_socket(reader: Reader, serve: Block, download: Block) -> None:
    files = example_com(reader, DATA)
    # pytest's own directory may be too long for a socket's path.
    with TemporaryDirectory() as short:
        reader.placeholders["/tmp/rangecache.sock"] = f"{short}/socket"
        reader.serve(serve)
        reader.run_twice(download, leaves_data, counter(files))


@runs("A WebDAV folder with rclone")
def webdav(reader: Reader, serve: Block, pin: Block, copy: Block) -> None:
    write_tree(reader.user.home / "dav/photos", TREE)
    with rclone_dav(reader.user.home / "dav") as reader.placeholders["https://dav.example.com"]:
        reader.serve(serve)
        reader.run(pin)
    assert leaves(TREE, "photos")(reader.run(copy))


@runs("Any command")
def any_command(reader: Reader, commands: Block) -> None:
    files = example_com(reader, DATA, "example.test")
    url = reader.placeholders["https://example.com"] + "/data.bin"
    script = f"import urllib.request; urllib.request.urlretrieve({url!r}, 'data.bin')"
    reader.files["train.py"] = script.encode()
    plain, record, replay = commands.split()
    reader.run_twice(plain, leaves_data, counter(files))
    assert leaves_data(reader.run(record))
    reader.user.sites.close()
    assert leaves_data(reader.run(replay))


@runs("In front of an origin")
def origins(reader: Reader, servers: Block) -> None:
    sites = {name: Files({"/file": name.encode()}, FOREVER) for name in ("files", "models", "data")}
    for name, files in sites.items():
        reader.placeholders[f"https://{name}.example.com"] = reader.user.sites.serve(files).url
    served = [{"files": "/file"}, {"models": "/models/file", "data": "/data/file"}]
    for serve, paths in zip(servers.split(), served, strict=True):
        reader.serve(serve)
        for name, path in [*paths.items()] * 2:
            assert fetch(reader.url + path).body == name.encode()
            assert sites[name].sent == len(name)


# Players

# With these settings mpv saves each frame, in place of showing it.
MPV_CONF = {
    ".config/mpv/mpv.conf": b"ytdl=no\nuntimed\nframedrop=no\nvo=image\nvo-image-outdir=out\n"
}


def ffmpeg(arguments: str, cwd: Path) -> str:
    return run("ffmpeg", "-nostdin", "-loglevel", "error", "-xerror", *arguments.split(), cwd=cwd)


def frames_of(film: Path) -> list[str]:
    listing = ffmpeg(f"-i {film.name} -f framemd5 -", film.parent)
    frames = [line.split()[-1] for line in listing.splitlines() if not line.startswith("#")]
    assert frames
    return frames


def shows(reader: Reader, film: Path) -> Check:
    _, frames = reader.execute(["mpv", film]).result
    assert frames
    return lambda outcome: outcome.result[1] == frames


@pytest.fixture(scope="module")
def films(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """film.mp4 lasts 75 s, and film.m3u8 lasts 2 s."""
    home = tmp_path_factory.mktemp("films")
    picture = "-f lavfi -i testsrc2=size=160x120:rate={}:duration={} -c:v libx264 -preset ultrafast"
    ffmpeg(f"{picture.format(1, 75)} -g 10 film.mp4", home)
    ffmpeg(f"{picture.format(10, 2)} -g 10 -hls_time 1 -hls_playlist_type vod film.m3u8", home)
    return home


def publish(reader: Reader, films: Path, nginx: Nginx) -> None:
    write_tree(nginx.files, read_tree(films))
    reader.placeholders["https://example.com"] = nginx.url
    reader.files |= MPV_CONF


@runs("mpv and ffmpeg")
def players_under_run(reader: Reader, commands: Block, *, films: Path) -> None:
    film = films / "film.mp4"
    reader.files |= MPV_CONF

    def is_copied(outcome: Outcome) -> bool:
        return frames_of(outcome.directory / "film.mkv") == frames_of(film)

    for command, is_right in zip(commands.split(), (shows(reader, film), is_copied), strict=True):
        files = example_com(reader, {"/film.mp4": film.read_bytes()}, "example.test")
        reader.run_twice(command, is_right, counter(files))


@runs("A clip with ffmpeg")
def clip(reader: Reader, cut: Block, *, films: Path, nginx: Nginx) -> None:
    publish(reader, films, nginx)
    reader.serve(URL_SERVER)
    direct = reader.execute(["sh", "-ec", reader.text(cut).replace(f"{reader.url}/", "")])
    expected = frames_of(direct.directory / "clip.mp4")
    reader.run_twice(
        cut, lambda made: frames_of(made.directory / "clip.mp4") == expected, nginx.body_bytes_sent
    )


@runs("A film offline")
def film_offline(reader: Reader, pin: Block, play: Block, *, films: Path, nginx: Nginx) -> None:
    publish(reader, films, nginx)
    reader.serve(URL_SERVER)
    reader.run(pin)
    nginx.stop()
    assert shows(reader, films / "film.m3u8")(reader.run(play))


@runs("A player")
def player(reader: Reader, commands: Block, *, films: Path, nginx: Nginx) -> None:
    serve, play, pin = commands.split()
    publish(reader, films, nginx)
    reader.serve(serve)
    reader.run_twice(play, shows(reader, films / "film.mp4"), nginx.body_bytes_sent)
    reader.run(pin)
    nginx.stop()
    played = reader.execute(["mpv", f"{reader.url}/{nginx.url}/film.m3u8"])
    assert shows(reader, films / "film.m3u8")(played)


@runs("hls.js")
def hls_js(reader: Reader, serve: Block, html: Block, *, films: Path, nginx: Nginx) -> None:
    publish(reader, films, nginx)
    library = Path(os.environ["INTEROP_NODE"]) / "node_modules/hls.js/dist/hls.min.js"
    answers = {
        "/": Answer(200, reader.text(html).encode(), {"content-type": "text/html"}),
        "/hls.min.js": Answer(200, library.read_bytes(), {"content-type": "text/javascript"}),
    }
    segments = {path.name: digest(path) for path in films.glob("*.ts")}

    def play() -> dict[str, str]:
        """In a context of its own, so that the browser's cache does not help."""
        responses: list[Response] = []
        with chromium.new_page() as page:
            page.on("response", lambda response: responses.append(response))
            page.goto(site.url)
            ended = "document.querySelector('video').ended"
            page.wait_for_function(ended, timeout=PATIENCE_SECONDS * 1000)
            received = (response for response in responses if response.url.endswith(".ts"))
            return {Path(response.url).name: digest(response.body()) for response in received}

    with (
        run_scripted(lambda request: answers.get(request.path, Answer(404))) as site,
        run_chromium() as chromium,
    ):
        reader.placeholders["http://localhost:5173"] = site.url
        reader.serve(serve)
        assert play() == segments
        sent = nginx.body_bytes_sent()
        assert play() == segments
        assert nginx.body_bytes_sent() == sent


# S3


@dataclass(frozen=True)
class Bucket:
    s3: S3
    name: str
    meter: Meter
    # Closing it takes S3 out of reach of a server that starts later.
    network: ExitStack

    def put(self, folder: str, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            self.s3.client.put_object(Bucket=self.name, Key=folder + name, Body=content)

    def sent(self) -> int:
        return self.meter.object_bytes


@pytest.fixture
def store(reader: Reader, s3: S3, bucket: str) -> Iterator[Bucket]:
    """Only the server is told where S3 is."""
    with ExitStack() as network:
        meter = network.enter_context(metered(s3.url))
        reader.placeholders |= {"BUCKET": bucket, "s3://bucket": f"s3://{bucket}"}
        reader.user.env |= {"AWS_ACCESS_KEY_ID": s3.key_id, "AWS_SECRET_ACCESS_KEY": s3.secret}
        reader.user.env["AWS_DEFAULT_REGION"] = REGION
        reader.server_env["AWS_ENDPOINT_URL"] = meter.url
        yield Bucket(s3, bucket, meter, network)


def parquet(amounts: range) -> bytes:
    file = BytesIO()
    pq.write_table(pa.table({"amount": amounts}), file)
    return file.getvalue()


def put_sales(store: Bucket) -> None:
    store.put("sales/", {"a.parquet": parquet(AMOUNTS[:100]), "b.parquet": parquet(AMOUNTS[100:])})


@runs("AWS CLI", "rclone")
def s3_copiers(reader: Reader, *copies: Block, store: Bucket) -> None:
    store.put("data/", TREE)
    reader.serve(S3_SERVER)
    for copy in copies:
        reader.run_twice(copy, leaves(TREE, "data"), store.sent)
    assert store.sent() == sum(map(len, TREE.values()))


@runs("DuckDB")
def duckdb(reader: Reader, query: Block, *, store: Bucket) -> None:
    put_sales(store)
    reader.serve(S3_SERVER)
    reader.run_twice(query, prints([(sum(AMOUNTS),)]), store.sent)


@runs("pyarrow")
def pyarrow(reader: Reader, program: Block, *, store: Bucket) -> None:
    put_sales(store)
    reader.serve(S3_SERVER)
    reader.run_twice(program, prints(list(AMOUNTS)), store.sent, python=sys.executable)


@runs("s3fs and zarr")
def zarr(reader: Reader, program: Block, pin: Block, *, store: Bucket) -> None:
    """Most chunks are absent, so offline the pin has to answer for them too."""
    write = (
        "import zarr; group = zarr.open_group('store', mode='w');"
        "group.create_array('depth', shape=(400,), chunks=(100,), dtype='i8')[:100] = range(100)"
    )
    store.put("ocean.zarr/", read_tree(reader.execute(["python", "-c", write]).directory / "store"))
    reader.serve(S3_SERVER)
    is_right = prints(sum(range(100)))
    reader.run_twice(program, is_right, store.sent)
    reader.run(pin)
    store.network.close()
    reader.serve(S3_SERVER)
    assert is_right(reader.run(program))


@runs("S3")
def s3_way_in(reader: Reader, commands: Block, *, store: Bucket) -> None:
    serve, copy = commands.split()
    store.put("", {"data.parquet": CONTENT})
    reader.serve(serve)
    reader.run_twice(copy, leaves({"data.parquet": CONTENT}), store.sent)
