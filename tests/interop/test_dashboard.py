"""The dashboard in real Chromium."""

import re
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import pytest
from playwright.sync_api import Browser, Locator, Page, expect

from browser import Cache, run_cache, run_chromium
from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS
from managed import run_managed, write_tree
from writes import put, run_dav

MIB = 1 << 20

# The page refreshes five times a second, so that the tests wait less.
HURRY = """{
    const later = setTimeout;
    window.setTimeout = (action, delay) => later(action, delay === 1000 ? 200 : delay);
}"""

SPREAD_LETTERS = """(spacing) => {
    for (const node of document.querySelectorAll("body *")) node.style.letterSpacing = spacing;
}"""

SEEK = """async (video, seconds) => {
    const event = (name) => new Promise((resolve, reject) => {
        video.addEventListener(name, resolve);
        video.addEventListener("error", () => reject(new Error(video.error.message)));
    });
    if (!video.src) {
        video.src = "/film.mp4";
        await event("loadeddata");
    }
    video.currentTime = seconds;
    await event("seeked");
}"""

COLOR = """(video) => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d");
    canvas.drawImage(video, 0, 0, 1, 1);
    const [red, , blue] = canvas.getImageData(0, 0, 1, 1).data;
    return red > 200 ? "red" : blue > 200 ? "blue" : "neither";
}"""


@pytest.fixture(scope="module")
def chromium() -> Iterator[Browser]:
    with run_chromium() as browser:
        yield browser


@pytest.fixture
def page(chromium: Browser) -> Iterator[Page]:
    """Fails the test on an uncaught error, or on anything that the page's policy blocks."""
    errors: list[str] = []
    logged: list[str] = []
    with chromium.new_context() as context:
        context.add_init_script(HURRY)
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda message: logged.append(message.text))
        yield page
    assert errors + [line for line in logged if "Content Security Policy" in line] == []


@pytest.fixture
def cache(tmp_path: Path, nginx: Nginx) -> Iterator[Cache]:
    with run_cache(tmp_path / "proxy", nginx.url) as running:
        yield running


def assert_fits_a_phone(page: Page) -> None:
    """In this machine's font, and with letters spread as in a far wider one."""
    page.set_viewport_size({"width": 360, "height": 700})
    for spacing in ("3px", ""):
        page.evaluate(SPREAD_LETTERS, spacing)
        assert page.evaluate("document.documentElement.scrollWidth") == 360, spacing


def button(within: Page | Locator, name: str) -> Locator:
    # Playwright writes the pattern between slashes without escaping those in it.
    start = "^" + re.escape(name).replace("/", r"\/")
    return within.get_by_role("button", name=re.compile(start))


def names(page: Page) -> Locator:
    return page.locator("#rows .file")


def test_a_missing_or_wrong_token_is_explained(page: Page, cache: Cache) -> None:
    address, token = cache.dashboard.split("#token=")
    page.goto(address)
    expect(page.get_by_text("This page needs the admin token")).to_be_visible()
    page.goto(f"{address}#token=wrong")
    expect(page.get_by_text("That token was refused")).to_be_visible()
    expect(page).to_have_url(address)

    page.get_by_label("Admin token").fill(unquote(token))
    page.keyboard.press("Enter")
    expect(page.get_by_text("Nothing is cached yet")).to_be_visible()
    page.reload()
    expect(page.locator("#health")).to_have_text("Healthy")


def test_it_says_when_the_server_is_down_and_reconnects(
    page: Page, tmp_path: Path, nginx: Nginx
) -> None:
    with run_cache(tmp_path / "proxy", nginx.url) as cache:
        page.goto(cache.dashboard)
        expect(page.locator("#health")).to_have_text("Healthy")
        assert "token" not in page.url
    expect(page.get_by_text("The server is not answering")).to_be_visible()
    with run_cache(tmp_path / "proxy", nginx.url, urlsplit(cache.dashboard).netloc):
        expect(page.locator("#health")).to_have_text("Healthy")
        expect(page.locator("#down")).to_be_hidden()


def test_the_table_is_paged_sorted_and_searched(page: Page, cache: Cache, nginx: Nginx) -> None:
    files = [f"part-{number:02}.bin" for number in range(27)]
    for number, name in enumerate(files):
        (nginx.files / name).write_bytes(bytes(100 + number))
        cache.read(f"/{name}")
    page.goto(cache.dashboard)
    expect(names(page)).to_have_text(files[:25])
    button(page, "Next").click()
    expect(names(page)).to_have_text(files[25:])
    expect(page.locator("#page")).to_have_text(re.compile("26.27 of 27 objects"))
    button(page, "Previous").click()
    expect(names(page)).to_have_text(files[:25])

    button(page, "Size").click()
    expect(names(page)).to_have_text(files[::-1][:25])
    expect(page.locator("th.size")).to_have_attribute("aria-sort", "descending")
    page.get_by_label("Search objects").fill("*-2?.bin")
    expect(names(page)).to_have_text(files[20:][::-1])
    button(page, "Size").click()
    expect(names(page)).to_have_text(files[20:])
    page.get_by_label("Pinned only").check()
    expect(page.get_by_text("No object matches")).to_be_visible()

    page.get_by_label("Pinned only").uncheck()
    expect(names(page)).to_have_count(7)
    assert_fits_a_phone(page)


def test_a_row_follows_reads_and_its_buttons_act(page: Page, cache: Cache, nginx: Nginx) -> None:
    (nginx.files / "model.bin").write_bytes(bytes(4 * MIB))
    cache.read("/model.bin", f"0-{MIB - 1}")
    page.goto(cache.dashboard)
    row = page.locator("#rows tr")
    expect(row).to_contain_text(re.compile(r"4\.0 MiB2\d%"))
    expect(row.get_by_role("img")).to_have_attribute("style", re.compile(r"100%.*? 0% 2\d%"))
    cache.read("/model.bin", f"0-{MIB - 1}")
    expect(page.locator("#request-hits")).to_have_text("50%")

    button(row, "Prefetch").click()
    expect(row).to_contain_text("100%")
    button(row, "Pin").click()
    expect(row).to_contain_text("pinned")
    expect(button(row, "Evict")).to_be_disabled()
    button(row, "Unpin").click()
    button(row, "Evict").click()
    button(row, "Sure?").click()
    expect(page.get_by_text("Nothing is cached yet")).to_be_visible()

    page.get_by_label("Object to fetch").fill("/absent.bin")
    button(page.locator("#add"), "Pin").click()
    expect(page.locator("#jobs")).to_contain_text(re.compile("absent.binpin · failed: .*404"))


def test_a_collection_is_one_pin(page: Page, tmp_path: Path, nginx: Nginx) -> None:
    index = b'<a href="a.bin">a</a> <a href="b.bin">b</a>'
    write_tree(nginx.files / "set", {"index.html": index, "a.bin": b"a", "b.bin": b"b"})
    with run_managed(tmp_path / "proxy", "--origin", nginx.url) as cache:
        cache.pin_all("/set/")
        page.goto(cache.attempt("ui").stdout.strip())
        collections = page.locator("#collections").get_by_role("listitem")
        expect(collections).to_have_text([re.compile("/set/")])
        assert_fits_a_phone(page)
        button(collections, "Unpin").click()
        expect(collections).to_have_count(0)
        assert cache.pins() == []


def test_a_job_shows_its_progress_and_is_cancelled(page: Page, tmp_path: Path) -> None:
    head = f'HTTP/1.1 200 OK\r\nContent-Length: {8 * MIB}\r\nETag: "1"\r\n'
    head += "Accept-Ranges: bytes\r\nCache-Control: max-age=3600\r\n\r\n"
    with (
        socket.create_server(("127.0.0.1", 0)) as origin,
        run_cache(tmp_path / "proxy", f"http://127.0.0.1:{origin.getsockname()[1]}") as cache,
    ):
        origin.settimeout(PATIENCE_SECONDS)
        page.goto(cache.dashboard)
        page.get_by_label("Object to fetch").fill("/stalls.bin")
        page.keyboard.press("Enter")
        with origin.accept()[0] as connection:
            connection.recv(MIB)
            connection.sendall(head.encode() + bytes(2 * MIB))
            expect(page.locator("#flights")).to_contain_text("/stalls.bin")
            expect(page.locator("#jobs")).to_contain_text("MiB of 8.0 MiB")
            button(page, "Cancel /stalls.bin").click()
            expect(page.locator("#jobs")).to_contain_text("prefetch · cancelled")


def test_uploads_are_shown_and_settled(page: Page, tmp_path: Path) -> None:
    with (
        run_dav(tmp_path / "dav") as dav,
        run_cache(tmp_path / "proxy", dav.url, flags=["--write-back"]) as cache,
    ):
        page.goto(cache.dashboard)
        expect(page.locator("#health")).to_have_text("Healthy")
        section = page.get_by_role("region", name="Uploads")
        expect(section).to_be_hidden()
        for name in "ab":
            (dav.files / name).write_text("old")
            cache.read(f"/{name}")
        dav.stop()
        for name in "ab":
            (dav.files / name).write_text("theirs")
            assert put(f"{cache.url}/{name}", b"mine") == 202
        rows = section.get_by_role("listitem")
        expect(rows).to_have_text([re.compile("^waiting.*put · 4 B · retry in")] * 2)

        dav.start()
        for name in "ab":
            button(section, f"Retry /{name}").click()
        expect(rows).to_have_text([re.compile("^parked.*conflict")] * 2)
        with page.expect_download() as download:
            button(section, "Export /a").click()
        assert download.value.suggested_filename.startswith("a")
        assert download.value.path().read_text() == "mine"
        assert_fits_a_phone(page)

        for action in ("Overwrite /a", "Discard /b"):
            button(section, action).click()
            button(section, f"Sure? {action}").click()
        expect(section).to_be_hidden()
        assert [(dav.files / name).read_text() for name in "ab"] == ["mine", "theirs"]


def test_the_keyboard_is_enough_and_keeps_its_place(page: Page, cache: Cache, nginx: Nginx) -> None:
    for name in ("a.bin", "b.bin"):
        (nginx.files / name).write_bytes(b"content")
        cache.read(f"/{name}")
    page.goto(cache.dashboard)
    expect(names(page)).to_have_count(2)
    expect(page.locator("#health")).to_have_text("Healthy")

    def press(*keys: str) -> None:
        for key in keys:
            page.keyboard.press(key)

    press("Tab", "Enter")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    press("/")
    expect(page.get_by_label("Search objects")).to_be_focused()
    press(*["Tab"] * 5, "Enter")
    expect(page.locator("th.used")).to_have_attribute("aria-sort", "descending")

    # Whichever row is second gets the focus, and a read then moves it to the top.
    first, second = names(page).all_text_contents()
    press(*["Tab"] * 4)
    expect(button(page, f"Pin /{second}")).to_be_focused()
    cache.read(f"/{second}")
    expect(names(page)).to_have_text([second, first])
    expect(button(page, f"Pin /{second}")).to_be_focused()

    press("Tab", "Tab", "Enter", "Escape")
    expect(button(page, f"Evict /{second}")).to_be_focused()
    press("Enter", "Enter")
    expect(names(page)).to_have_text([first])
    expect(page.get_by_role("heading", name="Objects")).to_be_focused()


def test_markup_in_a_url_is_only_text(page: Page, cache: Cache, nginx: Nginx) -> None:
    name = "\"'><img src=x onerror=alert(1)><b>bold.bin"
    (nginx.files / name).write_bytes(b"content")
    cache.read("/" + quote(name, safe="="))
    page.goto(cache.dashboard)
    expect(names(page)).to_have_text([name])
    page.get_by_label("Search objects").fill("<b>")
    button(page.locator("#rows"), "Pin").click()
    for place in ("#notice", "#jobs", "#rows"):
        expect(page.locator(place)).to_contain_text("<b>bold.bin")
    expect(page.locator("#rows")).to_contain_text("pinned")
    expect(page.locator("main img, #notice img, b")).to_have_count(0)


def test_a_video_seeks_through_the_proxy(page: Page, cache: Cache, nginx: Nginx) -> None:
    # Red, then blue; padded to 60 MB so that the browser cannot simply buffer all of it.
    source = "color=red:64x64:r=5:d=240,drawbox=c=blue:t=fill:enable='gte(t,120)'"
    command = ["ffmpeg", "-v", "error", "-f", "lavfi", "-i", source, "-c:v", "libx264", "-g", "5"]
    command += ["-b:v", "2M", "-maxrate", "2M", "-bufsize", "2M", "-nal-hrd", "cbr"]
    subprocess.run([*command, "-movflags", "+faststart", nginx.files / "film.mp4"], check=True)
    # A page from the proxy itself may read the video's pixels.
    (nginx.files / "player").write_text("player")
    page.goto(f"{cache.url}/player")
    page.set_content("<video muted preload=metadata></video>")
    answers: list[str] = []
    page.on("response", lambda answer: answers.append(answer.headers.get("content-range", "")))

    video = page.locator("video")
    for seconds, color in ((230, "blue"), (1, "red")):
        video.evaluate(SEEK, seconds)
        assert video.evaluate(COLOR) == color
    assert any(re.match(r"bytes 5\d{7}-", answer) for answer in answers), answers

    page.goto(cache.dashboard)
    row = page.locator("#rows tr", has_text="film.mp4")
    expect(row.locator(".coverage")).to_have_text(re.compile(r"^\d\d?%$"))
