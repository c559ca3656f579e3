"""ffmpeg seeks in a video through the proxy as it does in the file."""

import subprocess
from pathlib import Path

from servers import CLEAN_ENV, PATIENCE_SECONDS, Nginx, Proxy

FRAMES = 10
SEEKS = (17, 3, 11)
# Smaller objects are completed in the background, which would leave the seeks nothing to fetch.
FILL_BELOW = 8 << 20


def ffmpeg(*arguments: str) -> str:
    command = ["ffmpeg", "-nostdin", "-loglevel", "error", "-xerror", *arguments]
    return subprocess.check_output(command, env=CLEAN_ENV, text=True, timeout=PATIENCE_SECONDS)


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
