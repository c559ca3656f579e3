"""Tokens minted by the `scitokens` package, checked against a loopback issuer."""

import base64
import hmac
import json
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from scitokens import SciToken

from harness.process import PATIENCE_SECONDS, wait_until
from harness.proxy import run_proxy
from scripted import Answer, Request, Scripted, fetch, run_scripted

AUDIENCE = "https://cache.example.com"
STATIC = "a-static-token-0123456789"
OBJECT = Answer(200, b"content", {"etag": '"1"', "cache-control": "public, max-age=3600"})
KEYS: dict[str, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey] = {
    "ec": ec.generate_private_key(ec.SECP256R1()),
    "next": ec.generate_private_key(ec.SECP256R1()),
    "rsa": rsa.generate_private_key(65537, 2048),
}


def algorithm(key: str) -> str:
    return "RS256" if key == "rsa" else "ES256"


@dataclass
class Issuer:
    server: Scripted
    published: list[str] = field(default_factory=lambda: ["ec", "rsa"])

    def answer(self, request: Request) -> Answer:
        if request.target == "/.well-known/openid-configuration":
            document = {"issuer": self.server.url, "jwks_uri": f"{self.server.url}/keys"}
            return Answer(200, json.dumps(document).encode())
        keys = [
            jwt.get_algorithm_by_name(algorithm(key)).to_jwk(KEYS[key].public_key(), as_dict=True)
            | {"kid": key}
            for key in self.published
        ]
        return Answer(200, json.dumps({"keys": [{"kty": "unknown"}, *keys]}).encode())

    def mint(
        self,
        scope: str = "read:/data",
        *,
        key: str = "ec",
        key_id: str | None = None,
        issuer: str | None = None,
        audience: str | list[str] | None = AUDIENCE,
        lifetime: int = 600,
    ) -> str:
        token = SciToken(key=KEYS[key], algorithm=algorithm(key), key_id=key_id or key)
        token.update_claims({"scope": scope} | ({"aud": audience} if audience else {}))
        return str(token.serialize(issuer=issuer or self.server.url, lifetime=lifetime).decode())


@pytest.fixture
def issuer() -> Iterator[Issuer]:
    with run_scripted(lambda _: Answer(503)) as server:
        issuer = Issuer(server)
        server.script = issuer.answer
        yield issuer


@pytest.fixture
def origin() -> Iterator[Scripted]:
    with run_scripted(lambda _: OBJECT) as server:
        yield server


@contextmanager
def protect(home: Path, origin: Scripted, issuer: Issuer, *flags: str) -> Iterator[str]:
    """Gives the URL of a namespace that takes the issuer's tokens and a static one."""
    (home / "tokens").write_text(f"# a comment\n{STATIC}\n")
    with run_proxy(
        home / "proxy",
        *("--origin", f"/ns={origin.url}/base", "--access-tokens", f"${{file:{home}/tokens}}"),
        *("--jwt-issuer", issuer.server.url, "--jwt-audience", AUDIENCE),
        *("--log-level", "debug", *flags),
        log=home / "log",
    ) as proxy:
        yield f"{proxy.url}/ns"


@pytest.fixture
def url(tmp_path: Path, origin: Scripted, issuer: Issuer) -> Iterator[str]:
    with protect(tmp_path, origin, issuer) as url:
        yield url


def bearer(token: str | None) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"} if token else {}


def status(url: str, token: str, method: str = "GET") -> int:
    return fetch(f"{url}/data/x", bearer(token), method).status


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def relabelled(token: str, name: str, secret: bytes | None = None) -> str:
    """The same claims under another algorithm, which no library would agree to mint."""
    signed = f"{encoded(json.dumps({'alg': name, 'kid': 'rsa'}).encode())}.{token.split('.')[1]}"
    return f"{signed}.{encoded(hmac.digest(secret, signed.encode(), 'sha256') if secret else b'')}"


def test_refusals_say_nothing_of_what_is_cached(origin: Scripted, issuer: Issuer, url: str) -> None:
    for directory in ["data", "database"]:
        fetch(f"{url}/{directory}/cached", bearer(STATIC))
        again = fetch(f"{url}/{directory}/cached", bearer(STATIC))
        assert again.headers["cache-status"] == "rangecache; hit"
    good = issuer.mint()
    assert fetch(f"{url}/data/cached", bearer(good)).body == OBJECT.body

    pem = KEYS["rsa"].public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    head, _, signature = good.split(".")
    widened = f"{head}.{issuer.mint('read:/').split('.')[1]}.{signature}"
    early = {"iss": issuer.server.url, "aud": AUDIENCE, "scope": "read:/"}
    times = {"nbf": int(time.time()) + 3600, "exp": int(time.time()) + 7200}
    refusals = {
        "none": (None, "data", 401),
        "not a JWT": (STATIC[:-1], "data", 401),
        "a comment in the token file": ("# a comment", "data", 401),
        "expired": (issuer.mint(lifetime=-1), "data", 401),
        "not valid yet": (jwt.encode(early | times, KEYS["ec"], "ES256"), "data", 401),
        "no expiry": (jwt.encode(early, KEYS["ec"], "ES256"), "data", 401),
        "wrong issuer": (issuer.mint(issuer=origin.url), "data", 401),
        "wrong audience": (issuer.mint(audience="https://other.example.com"), "data", 401),
        "no audience": (issuer.mint(audience=None), "data", 401),
        "another key": (issuer.mint(key="next", key_id="ec"), "data", 401),
        "altered claims": (widened, "database", 401),
        "alg: none": (relabelled(good, "none"), "data", 401),
        "HS256 with the public key": (relabelled(good, "HS256", pem), "data", 401),
        "a scope for writing elsewhere": (issuer.mint("write:/x storage.modify:/x"), "data", 403),
        "a scope with no path": (issuer.mint("storage.read read:/"), "data", 401),
        "a scope with the prefix": (issuer.mint("read:/ns/data"), "data", 403),
        "a sibling": (good, "database", 403),
        "an encoded slash": (good, "data%2Fbase", 403),
        "..": (good, "data/../database", 400),
        "encoded ..": (good, "data/%2e%2E/database", 400),
        ".. encoded twice": (good, "data/%252e%252e/database", 400),
        ".. and encoded slashes": (good, "data/x%2F..%2F..%2Fdatabase", 400),
        ".. and a backslash": (good, "data/..%5Cdatabase", 400),
    }
    ways = [
        ("GET", {}),
        ("HEAD", {}),
        ("GET", {"Range": "bytes=0-0", "If-None-Match": '"1"', "Cache-Control": "only-if-cached"}),
    ]
    for name, (token, directory, expected) in refusals.items():
        for method, headers in ways:
            cached, absent = (
                fetch(f"{url}/{directory}/{file}", bearer(token) | headers, method)
                for file in ["cached", "absent"]
            )
            assert cached.status == expected, name
            assert ("www-authenticate" in cached.headers) == (expected == 401), name
            del cached.headers["date"], absent.headers["date"]
            assert cached == absent, name
    assert len(origin.seen) == 2


def test_clients_share_one_copy_and_leave_no_token_behind(
    tmp_path: Path, origin: Scripted, issuer: Issuer
) -> None:
    tokens = [
        issuer.mint("read:/data"),
        issuer.mint("openid storage.read:/", key="rsa"),
        issuer.mint("storage.read:/data/x", audience="https://wlcg.cern.ch/jwt/v1/any"),
        issuer.mint("read:/other read:/data/", audience=["other", AUDIENCE]),
        STATIC,
    ]
    refused = issuer.mint("read:/other")
    with protect(tmp_path, origin, issuer) as url:
        for token in tokens:
            for answer in [
                fetch(f"{url}/data/x?authz=Bearer%20{token}"),
                fetch(f"{url}/data/x?access_token={token}"),
                fetch(f"{url}/data/x", bearer(token)),
            ]:
                assert answer.body == OBJECT.body
                assert "private" in answer.headers["cache-control"]
        assert fetch(f"{url}/data/x?authz={refused}").status == 403
        assert [request.target for request in origin.seen] == ["/base/data/x"]
        assert status(url, STATIC, "DELETE") == 200

    log = (tmp_path / "log").read_bytes()
    assert b"/ns/data/x" in log
    files = [path.read_bytes() for path in (tmp_path / "proxy").rglob("*") if path.is_file()]
    for place in [log, repr(origin.seen + issuer.server.seen).encode(), *files]:
        assert not any(token[-20:].encode() in place for token in [*tokens, refused])


def test_scopes_for_writing(origin: Scripted, issuer: Issuer, url: str) -> None:
    for scope, put, delete in [
        ("read:/ storage.read:/", 403, 403),
        ("write:/database", 403, 403),
        ("write:/data", 200, 200),
        ("storage.modify:/data", 200, 200),
        ("storage.create:/data", 200, 403),
    ]:
        token = issuer.mint(scope)
        assert (status(url, token, "PUT"), status(url, token, "DELETE")) == (put, delete), scope
    conditions = [r.headers.get("if-none-match") for r in origin.seen if r.method == "PUT"]
    assert conditions == [None, None, "*"]


def test_a_move_stays_in_its_namespace(tmp_path: Path, origin: Scripted, issuer: Issuer) -> None:
    with protect(tmp_path, origin, issuer, "--origin", f"/ns/inner={origin.url}/base/inner") as url:
        for scopes, destination, expected in [
            ("read:/ write:/", f"{origin.url}/base/y", 200),
            ("read:/ write:/", "/base/y", 200),
            ("read:/data write:/data", "/base/y", 403),
            ("read:/ write:/", f"{origin.url}/other/y", 403),
            ("read:/ write:/", f"{origin.url}/base/../other/y", 403),
            ("read:/ write:/", "/base/%2e%2e/other/y", 403),
            ("read:/ write:/", "/base/inner/y", 403),
        ]:
            headers = bearer(issuer.mint(scopes)) | {"Destination": destination}
            assert fetch(f"{url}/data/x", headers, "MOVE").status == expected, destination


def test_a_token_that_was_accepted_still_expires(issuer: Issuer, url: str) -> None:
    assert status(url, issuer.mint()) == 200
    token = issuer.mint(lifetime=2)
    assert status(url, token) == 200
    wait_until("the token to expire", lambda: status(url, token) == 401)


def test_static_tokens_rotate(tmp_path: Path, url: str) -> None:
    assert status(url, STATIC) == 200
    (tmp_path / "tokens").write_text("second\nthird\n")
    wait_until("the old token to be refused", lambda: status(url, STATIC) == 401)
    assert status(url, "second") == status(url, "third") == 200


def test_keys_rotate(issuer: Issuer, url: str) -> None:
    old = issuer.mint()
    assert status(url, old) == 200
    issuer.published = ["next"]
    assert status(url, issuer.mint(key="next")) == 200
    assert status(url, old) == 401


def test_a_client_that_leaves_does_not_cancel_the_fetch_of_keys(issuer: Issuer, url: str) -> None:
    left, token = Event(), issuer.mint()
    issuer.server.script = lambda r: issuer.answer(r) if left.wait(PATIENCE_SECONDS) else OBJECT
    port = int(url.removesuffix("/ns").rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS) as client:
        client.sendall(f"GET /ns/data/x?authz={token} HTTP/1.1\r\nHost: cache\r\n\r\n".encode())
        wait_until("the fetch to begin", lambda: bool(issuer.server.seen))
        # A reset, as a client that only closes its half is still answered.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert status(url, STATIC) == 200
    left.set()
    assert status(url, token) == 200
    assert [request.target for request in issuer.server.seen][1] == "/keys"


def test_an_issuer_that_is_down_fails_closed(
    tmp_path: Path, origin: Scripted, issuer: Issuer
) -> None:
    token = issuer.mint()
    with protect(tmp_path, origin, issuer, "--jwks-max-age", "1500ms") as url:
        assert status(url, token) == 200
        issuer.server.script = lambda _: Answer(503)
        assert status(url, issuer.mint()) == 200
        wait_until("the keys to grow too old", lambda: status(url, token) == 503)
        assert status(url, STATIC) == 200
        issuer.server.script = issuer.answer
        assert status(url, token) == 200


def test_a_public_namespace_still_needs_a_token_for_writes(
    tmp_path: Path, origin: Scripted, issuer: Issuer
) -> None:
    with protect(tmp_path, origin, issuer, "--public") as url:
        assert fetch(f"{url}/data/x").body == OBJECT.body
        assert fetch(f"{url}/data/x", method="PUT").status == 401
        assert status(url, STATIC, "PUT") == 200
