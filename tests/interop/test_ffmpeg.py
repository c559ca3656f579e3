"""ffmpeg plays and seeks in a video through the proxy as it does on disk."""

from pathlib import Path

import pytest

from clients import run
from harness.nginx import Nginx
from harness.proxy import FILL_BELOW, Proxy

FRAMES = 10
SEEKS = (17, 3, 11)
# Both name their segments by relative links; HLS reaches them through a second playlist.
STREAMS = {
    "master.m3u8": "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8"
    " -var_stream_map v:0 %v/media.m3u8",
    "film.mpd": "-f dash -seg_duration 1 film.mpd",
}


def ffmpeg(*arguments: str, cwd: Path | None = None) -> str:
    return run("ffmpeg", "-nostdin", "-loglevel", "error", "-xerror", *arguments, cwd=cwd)


def make_video(path: Path) -> None:
    """Noise keeps it large. Its index comes last, so a reader has to seek there first."""
    picture = "testsrc2=size=320x240:rate=25:duration=20,noise=alls=40:allf=t"
    ffmpeg("-f", "lavfi", "-i", picture, "-c:v", "mpeg4", "-q:v", "5", "-g", "25", str(path))


def checksums(*arguments: str) -> list[str]:
    listing = ffmpeg(*arguments, "-f", "framemd5", "-")
    return [line for line in listing.splitlines() if not line.startswith("#")]


def play(source: str) -> list[list[str]]:
    """Checksums of the frames decoded after each seek, and then of every packet.

    ffmpeg asks for open ranges and hangs up, so how much a seek makes the proxy fetch depends on
    timing. Reading it all at the end leaves the same bytes cached every time.
    """
    seeks = [checksums("-ss", str(at), "-i", source, "-frames:v", str(FRAMES)) for at in SEEKS]
    assert len({frame for frames in seeks for frame in frames}) == FRAMES * len(SEEKS)
    return [*seeks, checksums("-i", source, "-c", "copy")]


def test_seeks_decode_the_same_frames_and_a_second_run_is_free(nginx: Nginx, proxy: Proxy) -> None:
    video = nginx.files / "film.mp4"
    make_video(video)
    assert video.stat().st_size > FILL_BELOW
    expected = play(str(video))

    assert play(f"{proxy.url}/film.mp4") == expected
    first_run = nginx.body_bytes_sent()
    assert first_run >= video.stat().st_size

    assert play(f"{proxy.url}/film.mp4") == expected
    assert nginx.body_bytes_sent() == first_run


@pytest.mark.parametrize("playlist", STREAMS, ids=["hls", "dash"])
def test_relative_links_stay_in_url_mode(nginx: Nginx, url_proxy: Proxy, playlist: str) -> None:
    stream = nginx.files / "show"
    stream.mkdir()
    source = "-f lavfi -i testsrc2=size=160x120:rate=25:duration=4 -c:v libx264 -b:v 200k -g 25"
    ffmpeg(*source.split(), *STREAMS[playlist].split(), cwd=stream)
    size = sum(path.stat().st_size for path in stream.rglob("*") if path.is_file())
    expected = checksums("-i", str(stream / playlist), "-c", "copy")
    assert len(expected) == 4 * 25

    # A link that led around the proxy would cost the origin again on the second run.
    for _ in range(2):
        url = f"{url_proxy.url}/{nginx.url}/show/{playlist}"
        assert checksums("-i", url, "-c", "copy") == expected
        assert nginx.body_bytes_sent() == size
