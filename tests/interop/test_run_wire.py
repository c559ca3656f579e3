"""What works directly works under `rangecache run`, whether or not it can be cached."""

import base64
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

import pytest

from clients import PROGRAMS, digest, noise, tool
from harness.process import PATIENCE_SECONDS, Command
from scripted import Answer, Request, run_scripted
from sites import FOREVER, Files, Sites, file_answer
from wrapped import User, new_user

CONTENT = noise(3 << 20)
CURL = ["curl", "--silent", "--show-error"]
STRICT = """
import ssl, sys, urllib.request
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
open("out/file", "wb").write(urllib.request.urlopen(sys.argv[1], context=context).read())
"""


@pytest.fixture
def user(tmp_path: Path) -> Iterator[User]:
    with new_user(tmp_path) as user:
        yield user


@pytest.fixture
def files() -> Files:
    return Files({"/file": CONTENT}, FOREVER)


def download(url: str, *flags: str) -> Command:
    return [*CURL, "--fail", "--output", "out/file", *flags, f"{url}/file"]


def serve_raw(user: User, talk: Callable[[socket.socket], None]) -> int:
    """The port of a server for what a script cannot say."""
    listener = user.sites.enter_context(socket.create_server(("127.0.0.1", 0)))

    def accept() -> None:
        with suppress(OSError), listener.accept()[0] as peer:
            Thread(target=accept, daemon=True).start()
            talk(peer)

    Thread(target=accept, daemon=True).start()
    return int(listener.getsockname()[1])


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost", f"{'long' * 15}.example.test"])
def test_certificates_pass_strict_checks(user: User, files: Files, name: str) -> None:
    if name.endswith(".test"):
        user.use_gateway()
    url = user.sites.serve(files, name).url
    user.check_cached([sys.executable, "-c", STRICT, f"{url}/file"], lambda: files.sent)


def test_plain_http_is_cached(user: User, files: Files) -> None:
    site = user.sites.enter_context(run_scripted(files, keep_alive=True))
    user.check_cached(download(site.url), lambda: files.sent)


def test_http2(user: User, files: Files) -> None:
    command = download(user.sites.serve(files).url, "--http2", "--write-out", "%{http_version}")
    for _ in range(2):
        assert user.run(command).result == ("2", {"file": digest(CONTENT)})
        assert files.sent == len(CONTENT)


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_a_login_by_cookies(user: User, version: str) -> None:
    def site(request: Request) -> Answer:
        if request.path == "/login":
            cookie = f"user={request.body.decode()}; Secure; HttpOnly"
            return Answer(303, headers={"location": "/theme", "set-cookie": cookie})
        if request.path == "/theme":
            return Answer(302, headers={"location": "/me", "set-cookie": "theme=dark"})
        cookies = sorted(request.headers.get("cookie", "").split("; "))
        return Answer(200, " ".join(cookies).encode(), {"cache-control": "private, max-age=600"})

    url = user.sites.serve(site).url
    for name in ("ann", "bob"):
        login = [
            *CURL,
            version,
            "--location",
            "--cookie-jar",
            "jar",
            "--data",
            name,
            f"{url}/login",
        ]
        assert user.run(login).stdout == f"theme=dark user={name}"
    assert user.run([*CURL, f"{url}/me"]).stdout == ""


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_an_upload_replaces_what_was_cached(user: User, files: Files, version: str) -> None:
    def site(request: Request) -> Answer:
        if request.method != "PUT":
            return files(request)
        files.content[request.path] = request.body
        return Answer(201, b"stored")

    url = user.sites.serve(site).url
    user.run(download(url))
    (user.home / "new").write_bytes(CONTENT[::-1])
    upload: Command = [*CURL, version, "--upload-file", user.home / "new", f"{url}/file"]
    assert user.run(upload).stdout == "stored"
    assert user.run(download(url)).result == ("", {"file": digest(CONTENT[::-1])})


@pytest.mark.parametrize("flags", [[], ["--pin", "events"]], ids=["plain", "pinned"])
@pytest.mark.parametrize("request_flags", [[], ["--data", "ask"]], ids=["GET", "POST"])
def test_events_arrive_one_by_one(user: User, flags: list[str], request_flags: list[str]) -> None:
    was_read = Event()

    def talk(peer: socket.socket) -> None:
        with user.sites.tls().wrap_socket(peer, server_side=True) as secure:
            asked = b""
            while not asked.endswith(b"ask" if request_flags else b"\r\n\r\n"):
                if not (more := secure.recv(4096)):
                    return
                asked += more
            secure.sendall(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n")
            secure.sendall(b"transfer-encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n")
            was_read.wait(PATIENCE_SECONDS)
            secure.sendall(b"9\r\ndata: 2\n\n\r\n0\r\n\r\n")

    url = f"https://127.0.0.1:{serve_raw(user, talk)}/events"
    listen = [*CURL, "--no-buffer", "--max-time", "10", *request_flags, url]
    with user.started(user.wrap(listen, *flags)) as process:
        assert process.stdout
        assert process.stdout.readline() == "data: 1\n"
        was_read.set()
        assert process.stdout.read() == "\ndata: 2\n\n"
        assert process.wait() == 0


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets(user: User, scheme: str) -> None:
    certificate = user.sites.certificate("127.0.0.1")
    command: Command = [tool("python"), PROGRAMS / "websocket_echo.py", scheme, certificate]
    assert user.run(command).stdout == "echo\n"


@pytest.mark.parametrize("scheme", ["gopher", "gophers"])
def test_another_protocol_is_tunnelled(user: User, scheme: str) -> None:
    def talk(peer: socket.socket) -> None:
        if scheme == "gopher":
            return peer.sendall(peer.makefile("rb").readline().upper())
        with user.sites.tls().wrap_socket(peer, server_side=True) as secure:
            secure.sendall(secure.makefile("rb").readline().upper())
            secure.unwrap()

    url = f"{scheme}://127.0.0.1:{serve_raw(user, talk)}/0hello"
    ask = f'curl -sS --max-time 10 --proxytunnel --proxy "$https_proxy" {url}'
    assert user.run(["sh", "-c", ask]).stdout == "HELLO\n"


def test_a_protocol_whose_server_speaks_first_is_tunnelled(user: User) -> None:
    port = serve_raw(user, lambda peer: peer.sendall(b"220 ready\n"))
    ask = f'curl -sS --max-time 10 --proxytunnel --proxy "$https_proxy" telnet://127.0.0.1:{port}'
    assert user.run(["sh", "-c", ask]).stdout == "220 ready\n"


def test_named_hosts_are_tunnelled(user: User, files: Files) -> None:
    url = user.sites.serve(files, "localhost").url
    command = download(url, "--cacert", str(user.sites.ca_file))
    for runs in (1, 2):
        assert user.run(command, "--tunnel-hosts", "localhost").result[1] == {
            "file": digest(CONTENT)
        }
        assert files.sent == runs * len(CONTENT)
    assert user.run(command, "--tunnel-hosts", "localhost", "--offline", check=False).status != 0
    assert files.sent == 2 * len(CONTENT)


@pytest.mark.parametrize(
    "client",
    [
        "curl -fsS -o out/file --cacert {ca} {url}",
        "SSL_CERT_FILE={ca} {python} -c '{strict}' {url}",
    ],
    ids=["curl", "python"],
)
def test_a_client_with_its_own_roots_gets_through_on_its_next_try(
    user: User, files: Files, client: str
) -> None:
    url = f"{user.sites.serve(files).url}/file"
    once = client.format(ca=user.sites.ca_file, url=url, python=sys.executable, strict=STRICT)
    assert user.run(["sh", "-c", f"{once} || {once}"]).result[1] == {"file": digest(CONTENT)}
    # A second run has a server of its own.
    refused = user.run(["sh", "-c", once], check=False)
    assert refused.status != 0
    assert "--tunnel-hosts" in refused.stderr
    assert user.run(["sh", "-c", once]).result[1] == {"file": digest(CONTENT)}


@pytest.mark.parametrize("fault", ["unknown CA", "another name"])
def test_only_the_client_can_excuse_a_certificate(user: User, files: Files, fault: str) -> None:
    (user.home / "other").mkdir()
    tls = Sites(user.home / "other").tls() if fault == "unknown CA" else user.sites.tls("a.test")
    url = user.sites.enter_context(run_scripted(files, keep_alive=True, tls=tls)).url
    assert user.run(download(url, "--insecure")).result[1] == {"file": digest(CONTENT)}
    assert user.run(download(url), check=False).status != 0


def test_an_outgoing_proxy_gets_its_login_and_keeps_its_exceptions(
    user: User, files: Files
) -> None:
    gateway = user.use_gateway()
    gateway.credential = f"Basic {base64.b64encode(b'me:p@ss').decode()}"
    user.env |= {"https_proxy": gateway.url.replace("//", "//me:p%40ss@"), "no_proxy": "localhost"}
    far, near = user.sites.serve(files, "far.test"), user.sites.serve(files, "localhost")
    for site in (far, near):
        assert user.run(download(site.url)).result[1] == {"file": digest(CONTENT)}
    user.run(download(far.url), "--tunnel-hosts", "far.test")
    assert set(gateway.seen) == {far.url.removeprefix("https://")}
    assert not any("proxy-authorization" in request.headers for request in far.seen + near.seen)


@pytest.mark.parametrize("login", ["", "rangecache:wrong@"])
def test_the_port_wants_its_credential(user: User, files: Files, login: str) -> None:
    site = user.sites.serve(files)
    ask = f'curl -s -w "%{{http_connect}}" --proxy "http://{login}${{https_proxy#*@}}" {site.url}'
    assert user.run(["sh", "-c", ask], check=False).stdout == "407"
    assert not site.seen


def test_a_login_page_is_not_taken_for_the_blob_that_led_to_it(user: User) -> None:
    def site(request: Request) -> Answer:
        if request.path == "/login":
            return file_answer(request, b"log in")
        return Answer(302, headers={"location": "/login"})

    blob = f"{user.sites.serve(site).url}/v2/acme/one/blobs/sha256:{digest(CONTENT)}"
    assert user.run([*CURL, "--location", blob]).stdout == "log in"


def test_a_server_that_is_down_is_still_a_failure(user: User, files: Files) -> None:
    url = user.sites.serve(files).url
    user.sites.close()
    assert user.run([*CURL, f"{url}/file"], check=False).status != 0


@pytest.mark.parametrize("rule", ["", "private, max-age=600", "max-age=600", "no-cache"])
@pytest.mark.parametrize("header", ["Authorization: Bearer", "Cookie: u=", "X-JFrog-Art-Api:"])
def test_each_user_gets_their_own_page(user: User, header: str, rule: str) -> None:
    def page(request: Request) -> Answer:
        name = request.headers.get(header.split(":")[0].lower(), "")[-3:]
        if name not in ("ann", "bob"):
            return Answer(403, b"none")
        return file_answer(request, name.encode(), {"cache-control": rule} if rule else {})

    url = user.sites.serve(page).url
    script = f'for u in ann bob eve ann; do curl -s -H "{header} $u" {url}; done; curl -s {url}'
    outcome = user.run(["sh", "-c", script], "--revalidate-grace", "1h")
    assert outcome.stdout == "annbobnoneannnone"
