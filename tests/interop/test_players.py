"""ffmpeg, mpv and hls.js play HLS and DASH through the cache, and pinned with the origin gone."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Browser

from browser import run_chromium
from clients import noise, run
from harness.nginx import STATIC_FILES, Nginx, run_nginx
from harness.process import wait_until
from managed import UNREACHABLE, Managed, run_managed, write_tree
from scripted import Answer, Request, fetch, run_scripted

FRAMES = 75
SOURCE = (
    "-f lavfi -i testsrc2=size=160x120:rate=25:duration=3 -map 0 -map 0 -s:v:1 80x60"
    " -c:v libx264 -preset ultrafast -g 25 -b:v:0 200k -b:v:1 50k"
)
HLS = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name film.m3u8"
PLAYLISTS = {"keys": "film.m3u8", "maps": "film.m3u8", "dash": "film.mpd"}
# Only a pin may be served stale against this.
STRICT = STATIC_FILES.replace("expires 1h", 'add_header Cache-Control "max-age=0, must-revalidate"')

PLAY = """(source) => new Promise((resolve) => {
    const video = document.querySelector("video");
    const player = new Hls();
    player.on(Hls.Events.ERROR, (_, error) => error.fatal && resolve(error.details));
    video.addEventListener("ended", () => resolve(`played ${Math.round(video.duration)} s`));
    player.loadSource(source);
    player.attachMedia(video);
    video.playbackRate = 8;
    video.play();
})"""


def ffmpeg(*arguments: str, cwd: Path | None = None) -> str:
    return run("ffmpeg", "-nostdin", "-loglevel", "error", "-xerror", *arguments, cwd=cwd)


@pytest.fixture(scope="module")
def streams(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """One film in each form, in two sizes, with relative links."""
    home = tmp_path_factory.mktemp("streams")
    write_tree(home, {"keys/secret.key": noise(16), "keys/info": b"secret.key\nsecret.key\n"})
    variants = ["-var_stream_map", "v:0 v:1", "v%v.m3u8"]
    for form, flags in {
        "keys": [*HLS.split(), "-hls_key_info_file", "info", *variants],
        "maps": [*HLS.split(), "-hls_segment_type", "fmp4", *variants],
        "dash": [
            "-f",
            "dash",
            "-seg_duration",
            "1",
            "-adaptation_sets",
            "id=0,streams=v",
            "film.mpd",
        ],
    }.items():
        (home / form).mkdir(exist_ok=True)
        ffmpeg(*SOURCE.split(), *flags, cwd=home / form)
    return home


@pytest.fixture
def nginx(tmp_path: Path) -> Iterator[Nginx]:
    with run_nginx(tmp_path / "nginx", STRICT) as server:
        yield server


@pytest.fixture
def cache(tmp_path: Path, nginx: Nginx) -> Iterator[Managed]:
    with run_managed(tmp_path / "proxy", "--origin", f"/tv={nginx.url}") as running:
        yield running


@pytest.fixture(scope="module")
def chromium() -> Iterator[Browser]:
    with run_chromium() as browser:
        yield browser


def publish(streams: Path, nginx: Nginx, form: str, start: str = "") -> str:
    """Puts `start` before every link, and gives the playlist's path."""
    folder = shutil.copytree(streams / form, nginx.files / "show")
    for playlist in folder.glob("*.m3u8"):
        playlist.write_text(re.sub(r'(?m)(^(?=\w)|URI=")', rf"\g<1>{start}", playlist.read_text()))
    for manifest in folder.glob("*.mpd"):
        base = f"<BaseURL>{start}</BaseURL>" if start else ""
        manifest.write_text(manifest.read_text().replace("<Period", f"{base}<Period"))
    return f"/show/{PLAYLISTS[form]}"


def frames(url: str, stream: str = "0:v") -> list[str]:
    listing = ffmpeg("-i", url, "-map", stream, "-f", "framemd5", "-")
    return [line.split()[-1] for line in listing.splitlines() if not line.startswith("#")]


def mpv_frames(url: str) -> list[str]:
    output = ("--o=-", "--of=framemd5", "--ovc=rawvideo")
    listing = run("mpv", "--no-config", "--really-quiet", "--ytdl=no", *output, url)
    return [line.split()[-1] for line in listing.splitlines() if not line.startswith("#")]


def media_playlist(links: list[str], end: str = "#EXT-X-ENDLIST\n") -> str:
    segments = "".join(f"#EXTINF:1,\n{link}\n" for link in links)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{segments}{end}"


@pytest.mark.parametrize("form", PLAYLISTS)
@pytest.mark.parametrize(
    ("mode", "links"),
    [("url", "absolute"), ("url", "rooted"), ("prefix", "absolute"), ("prefix", "relative")],
)
def test_a_pinned_film_plays_offline(
    tmp_path: Path, streams: Path, nginx: Nginx, form: str, mode: str, links: str
) -> None:
    start = {"absolute": f"{nginx.url}/show/", "rooted": "/show/", "relative": ""}[links]
    path = publish(streams, nginx, form, start)
    expected = frames(nginx.url + path)
    assert len(expected) == 2 * FRAMES
    flags = ("--allow-host", "127.0.0.1") if mode == "url" else ("--origin", f"/tv={nginx.url}")
    with run_managed(tmp_path / "proxy", *flags) as cache:
        cache.pin_all(nginx.url + path)
        nginx.stop()
        url = f"{cache.url}/{nginx.url if mode == 'url' else 'tv'}{path}"
        assert frames(url) == expected
        played = mpv_frames(url)
        assert len(played) == FRAMES
        assert set(played) <= set(expected)


@pytest.mark.parametrize("form", ["maps", "dash"])
@pytest.mark.parametrize(("rendition", "stream"), [("best", 0), ("worst", 1), ("60p", 1)])
def test_one_rendition_is_all_that_a_player_sees_offline(
    streams: Path, nginx: Nginx, cache: Managed, form: str, rendition: str, stream: int
) -> None:
    path = publish(streams, nginx, form, "/show/")
    expected = frames(nginx.url + path, f"0:v:{stream}")
    cache.pin_all("--rendition", rendition, f"/tv{path}")
    nginx.stop()
    assert frames(f"{cache.url}/tv{path}") == expected


def test_an_unknown_rendition_is_refused_with_the_choices(
    streams: Path, nginx: Nginx, cache: Managed
) -> None:
    path = "/tv" + publish(streams, nginx, "maps")
    assert "120p, 60p" in cache.refusal("pin", "--recursive", "--rendition", "720p", path)
    assert cache.pins() == []
    assert "--recursive" in cache.run("pin", path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_playlist_as_people_save_it(nginx: Nginx, cache: Managed, encoding: str) -> None:
    names = ["a b.ts", "é.ts", "c&d.ts"]
    text = media_playlist(["a b.ts ", "", " /show/é.ts", f"{nginx.url}/show/c&d.ts"])
    write_tree(nginx.files / "show", {name: name.encode() for name in names})
    (nginx.files / "show/list.m3u8").write_text(text, encoding, newline="\r\n")
    cache.pin_all("/tv/show/list.m3u8")
    nginx.stop()
    for name in names:
        assert cache.get(f"/tv/show/{name}").body == name.encode()
    # A playlist does not say what else its folder holds.
    assert cache.get("/tv/show/other.ts").status in UNREACHABLE


def test_a_manifest_with_a_bom_and_entities(nginx: Nginx, cache: Managed) -> None:
    manifest = f"""<?xml version="1.0"?>
        <MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT2S"><Period>
        <BaseURL>
            {nginx.url}/r&amp;d/
        </BaseURL>
        <AdaptationSet><Representation id="v" bandwidth="1">
        <SegmentTemplate duration='1' media='caf&#233; $Number%02d$.m4s'/>
        </Representation></AdaptationSet></Period></MPD>"""
    (nginx.files / "film.mpd").write_text(manifest, "utf-8-sig", newline="\r\n")
    write_tree(nginx.files / "r&d", {"café 01.m4s": b"1", "café 02.m4s": b"2"})
    cache.pin_all("/tv/film.mpd")
    nginx.stop()
    assert b"/tv/r&amp;d/" in cache.get("/tv/film.mpd").body
    assert [cache.get(f"/tv/r&d/café 0{number}.m4s").body for number in (1, 2)] == [b"1", b"2"]


def test_a_rewritten_playlist_is_consistent_in_head_and_ranges(
    nginx: Nginx, cache: Managed
) -> None:
    (nginx.files / "list.m3u8").write_text(media_playlist(["/a.ts", f"{nginx.url}/b.ts"]))
    whole = cache.get("/tv/list.m3u8").body
    assert whole.count(b"/tv/") == 2
    head = fetch(f"{cache.url}/tv/list.m3u8", method="HEAD")
    assert int(head.headers.get("content-length", len(whole))) == len(whole)
    part = cache.get("/tv/list.m3u8", {"Range": "bytes=40-"})
    assert (part.status, part.body) in ((206, whole[40:]), (200, whole))


def test_rewriting_can_be_turned_off(tmp_path: Path, nginx: Nginx) -> None:
    text = media_playlist(["/a.ts", f"{nginx.url}/b.ts"])
    (nginx.files / "list.m3u8").write_text(text)
    flags = ("--origin", f"/tv={nginx.url}", "--rewrite-playlists", "false")
    with run_managed(tmp_path / "proxy", *flags) as cache:
        assert cache.get("/tv/list.m3u8").body.decode() == text


def test_the_next_few_segments_are_fetched_ahead(tmp_path: Path) -> None:
    playlist = media_playlist([f"{number}.ts" for number in range(50)]).encode()

    def site(request: Request) -> Answer:
        body = playlist if request.path == "/list.m3u8" else noise(1000)
        return Answer(200, body, {"cache-control": "max-age=3600", "etag": '"1"'})

    with run_scripted(site) as origin, run_managed(tmp_path, "--origin", origin.url) as cache:
        cache.get("/list.m3u8")
        cache.get("/20.ts")
        wait_until("two segments", lambda: {"/21.ts", "/22.ts"} <= {r.path for r in origin.seen})
        assert cache.get("/21.ts").body == noise(1000)
    asked = [request.path for request in origin.seen]
    assert asked.count("/21.ts") == 1
    assert not {"/19.ts", "/40.ts"} & set(asked)


@pytest.mark.parametrize(
    ("path", "text"),
    [
        ("/live.m3u8", media_playlist(["NEWEST.ts"], end="")),
        ("/live.mpd", '<MPD type="dynamic" publishTime="NEWEST"/>'),
    ],
    ids=["hls", "dash"],
)
def test_a_live_playlist_takes_no_default_lifetime(tmp_path: Path, path: str, text: str) -> None:
    def site(_: Request) -> Answer:
        return Answer(200, text.replace("NEWEST", newest).encode())

    with (
        run_scripted(site) as origin,
        run_managed(tmp_path, "--origin", origin.url, "--default-max-age", "1h") as cache,
    ):
        for newest in ("first", "second"):
            assert newest in cache.get(path).body.decode()
        assert "live" in cache.refusal("pin", "--recursive", path)


def test_a_playlist_does_not_lead_past_the_address_guard(tmp_path: Path, nginx: Nginx) -> None:
    with run_scripted(lambda _: Answer(200)) as private:
        (nginx.files / "list.m3u8").write_text(media_playlist(["a.ts", f"{private.url}/b.ts"]))
        (nginx.files / "a.ts").write_bytes(b"a")
        with run_managed(tmp_path / "proxy", "--allow-host", f"127.0.0.1:{nginx.port}") as cache:
            assert cache.get(f"/{nginx.url}/list.m3u8").status == 200
            assert cache.get(f"/{nginx.url}/a.ts").status == 200
            cache.refusal("pin", "--recursive", f"{nginx.url}/list.m3u8")
    assert private.seen == []


@pytest.mark.parametrize("is_allowed", [True, False], ids=["allowed", "not allowed"])
def test_hls_js_on_a_page_of_another_port(
    tmp_path: Path, streams: Path, nginx: Nginx, chromium: Browser, is_allowed: bool
) -> None:
    library = Path(os.environ["INTEROP_NODE"]) / "node_modules/hls.js/dist/hls.min.js"
    player = Answer(200, b"<video muted></video>", {"content-type": "text/html"})
    # nginx sends no CORS headers, so a link that led around the cache would fail.
    path = publish(streams, nginx, "keys", f"{nginx.url}/show/")
    with run_scripted(lambda _: player) as site, chromium.new_page() as page:
        flags = ("--allow-origin", site.url) if is_allowed else ()
        with run_managed(tmp_path / "proxy", "--allow-host", "127.0.0.1", *flags) as cache:
            page.goto(site.url)
            page.add_script_tag(path=library)
            outcome = page.evaluate(PLAY, f"{cache.url}/{nginx.url}{path}")
    assert outcome == ("played 3 s" if is_allowed else "manifestLoadError")
    assert is_allowed or nginx.body_bytes_sent() == 0
