"""TLS on both listeners, and what may listen beyond loopback."""

import os
import signal
import ssl
import subprocess
from pathlib import Path

import pytest

from clients import digest, noise, run
from harness.nginx import Nginx
from harness.process import CLEAN_ENV, PATIENCE_SECONDS, wait_until
from harness.proxy import run_proxy


def certify(home: Path) -> str:
    """Writes a new cert.pem and cert.key, and returns the certificate."""
    run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-noenc", "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"),
        *("-out", "cert.pem", "-keyout", "cert.key"),
        cwd=home,
    )
    return (home / "cert.pem").read_text()


def tls_flags(home: Path, nginx: Nginx) -> list[str]:
    files = ["--tls-cert", str(home / "cert.pem"), "--tls-key", str(home / "cert.key")]
    return ["--origin", nginx.url, "--admin-listen", "127.0.0.1:0", *files]


def admin_url(home: Path) -> str:
    return (home / "proxy" / "stdout").read_text().split("admin on ")[1].split()[0]


def curl(home: Path, *arguments: str) -> str:
    """Returns the HTTP version and the status."""
    return run(
        *("curl", "--disable", "--silent", "--show-error", "--cacert", "cert.pem"),
        *("--write-out", "%{http_version} %{http_code}", "--output", "body", *arguments),
        cwd=home,
    )


def test_both_listeners_speak_http2_and_http1(tmp_path: Path, nginx: Nginx) -> None:
    content = noise(1_000_003)
    (nginx.files / "x").write_bytes(content)
    certify(tmp_path)
    with run_proxy(tmp_path / "proxy", *tls_flags(tmp_path, nginx)) as proxy:
        admin = admin_url(tmp_path)
        assert proxy.url.startswith("https://")
        assert admin.startswith("https://")
        token = (tmp_path / "proxy" / "key.admin-token").read_text().strip()
        for version in ["2", "1.1"]:
            assert curl(tmp_path, f"--http{version}", f"{proxy.url}/x") == f"{version} 200"
            assert digest(tmp_path / "body") == digest(content)
            objects = (f"--http{version}", f"{admin}/v1/objects")
            assert curl(tmp_path, *objects) == f"{version} 401"
            assert curl(tmp_path, *objects, "--oauth2-bearer", token) == f"{version} 200"
        with pytest.raises(subprocess.CalledProcessError):
            curl(tmp_path, f"{proxy.url.replace('https', 'http')}/x")


def test_the_admin_listener_can_stay_plain(tmp_path: Path, nginx: Nginx) -> None:
    certify(tmp_path)
    env = {"RANGECACHE_ADMIN_TLS": "false"}
    with run_proxy(tmp_path / "proxy", *tls_flags(tmp_path, nginx), env=env) as proxy:
        assert curl(tmp_path, f"{proxy.url}/.status") == "2 200"
        assert curl(tmp_path, f"{admin_url(tmp_path)}/healthz") == "1.1 200"


def test_sighup_takes_up_only_a_usable_certificate(tmp_path: Path, nginx: Nginx) -> None:
    first, log = certify(tmp_path), tmp_path / "log"
    first_key = (tmp_path / "cert.key").read_text()
    with run_proxy(tmp_path / "proxy", *tls_flags(tmp_path, nginx), log=log) as proxy:

        def served_after_reload(logged: str) -> set[str]:
            before = log.read_text().count(logged)
            os.kill(proxy.process.pid, signal.SIGHUP)
            wait_until(logged, lambda: log.read_text().count(logged) > before)
            ports = (int(url.rpartition(":")[2]) for url in [proxy.url, admin_url(tmp_path)])
            return {ssl.get_server_certificate(("127.0.0.1", port)) for port in ports}

        second = certify(tmp_path)
        assert served_after_reload("reloaded the certificate") == {second}
        for certificate, key in [
            (second, first_key),
            ("", first_key),
            (first[:200], first_key),
            (first, first_key[:100]),
        ]:
            (tmp_path / "cert.pem").write_text(certificate)
            (tmp_path / "cert.key").write_text(key)
            assert served_after_reload("keeping the old certificate") == {second}
    assert first_key.splitlines()[1] not in log.read_text()


BUCKET = "origin: s3://bucket\ns3_endpoint: http://127.0.0.1:1\n"
PLAIN = "origin: http://127.0.0.1:1\n"
EXPOSED = "anyone on the network could use the origin credentials"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (BUCKET, EXPOSED),
        ("origin: http://user:password@127.0.0.1:1", EXPOSED),
        (PLAIN + "headers: ['X-Key: password']", EXPOSED),
        (PLAIN + "mirrors: ['http://user:password@127.0.0.1:2']", EXPOSED),
        (PLAIN, None),
        (BUCKET + "public: true", None),
        (BUCKET + "access_tokens: [password]", None),
        (BUCKET + "jwt_issuer: http://127.0.0.1:2\njwt_audience: cache", None),
        (BUCKET + "jwt_issuer: http://127.0.0.1:2", "set jwt_audience too"),
        (BUCKET + "jwt_issuer: http://issuer.invalid\njwt_audience: cache", "https://"),
        (BUCKET + "jwt_audience: cache", "protects nothing"),
        (BUCKET + "jwt_algorithms: [HS256]", "is not one of"),
        (BUCKET + "access_tokens: [' ']", "empty"),
    ],
)
def test_listening_beyond_loopback(tmp_path: Path, settings: str, complaint: str | None) -> None:
    file = tmp_path / "rangecache.yaml"
    file.write_text(f"listen: 0.0.0.0:7878\n{settings}\n")
    checked = subprocess.run(
        [os.environ["RANGECACHE_BIN"], "config", "check", file],
        env=CLEAN_ENV | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert (checked.returncode == 0) == (complaint is None), checked.stderr
    assert (complaint or "") in checked.stderr
    assert "password" not in checked.stdout + checked.stderr
