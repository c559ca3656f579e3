"""The files under deploy/, held against the binary and against the tools that read them."""

import json
import os
import plistlib
import re
import signal
import socket
from pathlib import Path
from typing import Any

import pytest
import yaml

from clients import noise, run
from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS, claimed_port, running
from harness.proxy import run_proxy, serve_command
from stress import Server, connect

REPOSITORY = Path(__file__).parents[2]
DEPLOY = REPOSITORY / "deploy"
TEXTS = [path.read_text() for path in sorted(DEPLOY.rglob("*")) if path.is_file()]
CONTENT = noise(100_000)


def rangecache(*arguments: str | Path, env: dict[str, str] | None = None) -> str:
    return run(os.environ["RANGECACHE_BIN"], *arguments, env=env)


def named(pattern: str) -> set[str]:
    """What the files under deploy/ hold of a pattern, which has to be something."""
    found = {name for text in TEXTS for name in re.findall(pattern, text, re.MULTILINE)}
    assert found, pattern
    return found


def manifests(name: str) -> list[Any]:
    return list(yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text()))


def image_variables() -> dict[str, str]:
    dockerfile = (DEPLOY / "docker/Dockerfile").read_text()
    return dict(re.findall(r"^ENV (\w+)=(\S+)$", dockerfile, re.MULTILINE))


def check_settings(home: Path, text: str, variables: dict[str, str]) -> None:
    file = home / "rangecache.yaml"
    file.write_text(text)
    rangecache(
        "config", "check", env=variables | {"HOME": str(home), "RANGECACHE_CONFIG": str(file)}
    )


def assert_serves(port: int, nginx: Nginx) -> None:
    (nginx.files / "file").write_bytes(CONTENT)
    with connect(port) as connection:
        for _ in range(2):
            connection.request("GET", "/file", headers={"Range": "bytes=500-70000"})
            response = connection.getresponse()
            assert (response.status, response.read() == CONTENT[500:70_001]) == (206, True)


def test_every_flag_exists() -> None:
    commands = "|".join(re.findall(r"^  ([a-z]+)  ", rangecache("--help"), re.MULTILINE))
    for line in named(rf"\brangecache ((?:{commands})\b(?:\\\n|[^\n`|;])*)"):
        words = line.split()
        command = words[:2] if words[0] in ("config", "key", "uploads") else words[:1]
        known = re.findall(r"--[a-z0-9-]+", rangecache(*command, "--help"))
        assert set(re.findall(r"--[a-z0-9-]+", line)) <= set(known), line


def test_every_variable_and_setting_exists() -> None:
    settings = set(re.findall(r"^#(\w+):", rangecache("config", "init"), re.MULTILINE))
    variables = {f"RANGECACHE_{setting.upper()}" for setting in settings}
    variables |= set(re.findall(r"RANGECACHE_\w+", rangecache("stats", "--help")))
    # The last is read by the build script, not by the binary.
    assert named(r"\bRANGECACHE_[A-Z0-9_]+") <= variables | {"RANGECACHE_BIN"}
    # Those in comments. `config check` sees the rest.
    assert named(r"^#([a-z0-9_]+):") | named(r"`([a-z0-9]+_[a-z0-9_]+)`") <= settings


def test_every_metric_and_label_exists(server: Server) -> None:
    with server.running("--write-back"):
        metrics = run("curl", "-fsS", f"http://127.0.0.1:{server.admin_port}/metrics")
    series = set(re.findall(r"^\w+", metrics, re.MULTILINE))
    assert named(r"\b(?:rangecache|vfs_segment)_[a-z][a-z0-9_]+") <= series
    labels = {*re.findall(r'(\w+)="', metrics), "instance"}
    assert named(r"\{\{ ?(?:\$labels\.)?(\w+) ?\}\}") <= labels
    assert {label for by in named(r"sum by \((.*?)\)") for label in by.split(", ")} <= labels


def test_the_packaged_settings_pass_with_and_without_their_examples(tmp_path: Path) -> None:
    text = (DEPLOY / "deb/rangecache.yaml").read_text()
    check_settings(tmp_path, text, {})
    check_settings(tmp_path, re.sub(r"^#(?=\w)", "", text, flags=re.MULTILINE), {})


def test_the_launchd_settings_pass(tmp_path: Path) -> None:
    agent = plistlib.loads((DEPLOY / "launchd/local.rangecache.plist").read_bytes())
    check_settings(tmp_path, "", agent["EnvironmentVariables"])
    run("sh", "-n", *agent["ProgramArguments"][1:])


def test_the_compose_settings_pass(tmp_path: Path) -> None:
    text = (DEPLOY / "docker/compose.yaml").read_text()
    compose = yaml.safe_load(re.sub(r"\$\{ORIGIN.*\}", "http://127.0.0.1:1", text))
    variables = image_variables() | compose["services"]["rangecache"]["environment"]
    check_settings(tmp_path, "", variables)


@pytest.mark.parametrize("file", ["daemonset.yaml", "statefulset.yaml"])
def test_the_kubernetes_settings_pass(tmp_path: Path, file: str) -> None:
    settings, service, workload, *_ = manifests(file)
    pod = workload["spec"]["template"]
    assert service["spec"]["selector"] == pod["metadata"]["labels"]
    (container,) = pod["spec"]["containers"]
    variables = image_variables() | {item["name"]: item["value"] for item in container["env"]}
    check_settings(tmp_path, settings["data"]["rangecache.yaml"], variables)


def test_haproxy_accepts_the_router_of_the_shards(tmp_path: Path) -> None:
    _, _, shards, router, *_ = manifests("statefulset.yaml")
    text = router["data"]["haproxy.cfg"]
    assert text.count("server shard-") == shards["spec"]["replicas"]
    file = tmp_path / "haproxy.cfg"
    file.write_text(text.replace("parse-resolv-conf", "nameserver none 127.0.0.1:1"))
    run("haproxy", "-c", "-f", file, env={"SHARDS": "invalid"})


def test_promtool_accepts_the_alerts_and_the_queries_of_the_dashboard(tmp_path: Path) -> None:
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [
        {"record": f"query:{number}", "expr": query.replace("$__rate_interval", "5m")}
        for number, query in enumerate(queries)
    ]
    file = tmp_path / "queries.yaml"
    file.write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    run("promtool", "check", "rules", DEPLOY / "prometheus/alerts.yaml", file)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The files of a newly built .deb, with its control files in DEBIAN."""
    home = tmp_path_factory.mktemp("deb")
    env = {
        "RANGECACHE_BIN": os.environ["RANGECACHE_BIN"],
        "DEB_MAINTAINER": "Test <test@example.com>",
        "DPKG_DEB_COMPRESSOR_TYPE": "none",
    }
    package = run(DEPLOY / "deb/build", home, env=env).strip()
    run("dpkg-deb", "--raw-extract", package, home / "root")
    return home / "root"


def test_the_package_is_complete(unpacked: Path) -> None:
    for path in (
        "man/man1/rangecache.1.gz",
        "man/man1/rangecache-serve.1.gz",
        "bash-completion/completions/rangecache",
        "zsh/vendor-completions/_rangecache",
        "fish/vendor_completions.d/rangecache.fish",
        "doc/rangecache/copyright",
        "doc/rangecache/LICENSE-APACHE",
    ):
        assert (unpacked / "usr/share" / path).stat().st_size > 500
    assert (unpacked / (unpacked / "DEBIAN/conffiles").read_text().strip("/\n")).is_file()
    assert "Depends: libc6 (>= " in (unpacked / "DEBIAN/control").read_text()
    run("bash", "-n", unpacked / "usr/share/bash-completion/completions/rangecache")
    for script in ("postinst", "prerm", "postrm"):
        run("sh", "-n", unpacked / "DEBIAN" / script)


def test_the_packaged_binary_serves(
    unpacked: Path, tmp_path: Path, nginx: Nginx, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setenv("RANGECACHE_BIN", str(unpacked / "usr/bin/rangecache"))
    settings = ("--config", str(unpacked / "etc/rangecache/rangecache.yaml"))
    with run_proxy(tmp_path / "proxy", *settings, "--origin", nginx.url) as proxy:
        assert_serves(int(proxy.url.rsplit(":", 1)[1]), nginx)


def test_systemd_finds_no_fault_in_the_units(unpacked: Path, tmp_path: Path) -> None:
    for unit in (unpacked / "lib/systemd/system").iterdir():
        text = unit.read_text().replace("=/usr/bin/", f"={unpacked}/usr/bin/")
        (tmp_path / unit.name).write_text(text)
    # An unknown key is only a warning, so the output counts as well as the status.
    verify = "systemd-analyze verify --man=no ./rangecache.service ./rangecache.socket 2>&1"
    assert "rangecache" not in run("sh", "-c", verify, cwd=tmp_path)


def test_readiness_and_stopping_are_notified(tmp_path: Path, nginx: Nginx) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        # A path under tmp_path could be too long for a socket.
        path = tmp_path.parent / "notify"
        manager.bind(str(path))
        manager.settimeout(PATIENCE_SECONDS)
        env = {"NOTIFY_SOCKET": str(path)}
        with run_proxy(tmp_path / "proxy", "--origin", nginx.url, env=env) as proxy:
            assert manager.recv(100).split() == [b"READY=1"]
            # What ExecReload sends must not end it.
            os.kill(proxy.process.pid, signal.SIGHUP)
            assert_serves(int(proxy.url.rsplit(":", 1)[1]), nginx)
        assert manager.recv(100).split() == [b"STOPPING=1"]


def test_the_connection_that_activates_it_is_served(tmp_path: Path, nginx: Nginx) -> None:
    with claimed_port() as port:
        flags = ("--origin", nginx.url, "--admin-listen", "off", "--min-free", "0")
        activate = ("systemd-socket-activate", "--listen", f"127.0.0.1:{port}")
        command = [*activate, *serve_command(tmp_path, *flags)]
        banner, log = tmp_path / "stdout", tmp_path / "log"
        with running(command, banner, lambda: "Listening on" in log.read_text(), log=log):
            assert not (tmp_path / "cache").exists()
            assert_serves(port, nginx)
    assert re.findall(r"listening on (\S+)", banner.read_text()) == [f"http://127.0.0.1:{port}"]
