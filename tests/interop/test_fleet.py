"""Nodes behind real HAProxy with the shipped configuration. `-s` prints the figures."""

import json
import os
import re
import socket
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytest

from clients import digest
from harness.nginx import Nginx
from harness.process import CLEAN_ENV, PATIENCE_SECONDS, Process, wait_until
from scripted import Answer, fetch, run_scripted
from stress import MIB, Load, Server, connect, publish

CONFIG = Path(__file__).parents[2] / "deploy/haproxy/haproxy.cfg"


class Fleet:
    """Nodes that share an admin token, and the socket on which HAProxy fronts them."""

    def __init__(self, home: Path, nginx: Nginx, stack: ExitStack) -> None:
        self.home, self._nginx, self._stack = home, nginx, stack
        self.nodes: list[Server] = []
        self.token = home / "token"
        self.token.touch(0o600)
        self.token.write_text("one-token-for-the-whole-fleet")
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"

    def add_nodes(self, count: int, origin: str | None = None) -> None:
        for _ in range(count):
            name = f"node{len(self.nodes) + 1}"
            flags = ("--admin-token-file", str(self.token))
            self.nodes.append(self._start(name, origin or self._nginx.url, *flags))

    def local_tier(self, *flags: str) -> Server:
        return self._start("local", self.url, *flags)

    def _start(self, name: str, origin: str, *flags: str) -> Server:
        server = Server(self.home / name, self._nginx)
        server.home.mkdir()
        server.origin = origin
        self._stack.enter_context(server.running(*flags))
        server.wait_until_loaded()
        return server

    def _config(self) -> str:
        text, binds = re.subn(r"bind \S+", f"bind fd@{self._listener.fileno()}", CONFIG.read_text())
        assert binds == 1
        for number, node in enumerate(self.nodes, 1):
            shipped = f"192.0.2.{number}:7878 port 7879"
            if number > 3:
                text += f"    server node{number} {shipped} id {number}\n"
            text = text.replace(shipped, f"127.0.0.1:{node.port} port {node.admin_port}")
        assert re.findall(r"^\s*server \S+ ([^:]+)", text, re.M) == ["127.0.0.1"] * len(self.nodes)
        return text

    @contextmanager
    def balanced(self) -> Iterator[None]:
        """Runs HAProxy. Its socket listens already, so there is no start to wait for."""
        config = self.home / "haproxy.cfg"
        config.write_text(self._config())
        command, sockets = ["haproxy", "-dW", "-f", str(config)], [self._listener.fileno()]
        subprocess.check_output([*command, "-c"], env=CLEAN_ENV, pass_fds=sockets)
        log = self.home / "haproxy.log"
        process = Process(command, log, log=log, pass_fds=sockets)
        try:
            yield
        finally:
            process.kill_and_wait()

    def log(self) -> str:
        return (self.home / "haproxy.log").read_text()

    def read(self, files: dict[str, bytes], clients: int = 1) -> None:
        def check(path: str) -> None:
            answer = fetch(self.url + path)
            assert (answer.status, digest(answer.body)) == (200, digest(files[path]))

        with ThreadPoolExecutor(clients) as pool:
            list(pool.map(check, files))

    def objects(self) -> list[int]:
        return [node.admin("/v1/stats")["objects"] for node in self.nodes]

    def command(self, *words: str) -> subprocess.CompletedProcess[str]:
        nodes = [f"--node={admin_url(node)}" for node in self.nodes]
        return subprocess.run(
            [os.environ["RANGECACHE_BIN"], *words, *nodes, "--admin-token-file", self.token],
            env=CLEAN_ENV | {"HOME": str(self.home)},
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )

    def results(self, *words: str) -> list[Any]:
        """Each node's answer to a command that has to succeed on all."""
        done = self.command(*words, "--json")
        assert done.returncode == 0, done.stderr
        report = json.loads(done.stdout)
        assert report["failed"] == 0
        assert [row["node"] for row in report["nodes"]] == list(map(admin_url, self.nodes))
        return [row["result"] for row in report["nodes"]]


def admin_url(node: Server) -> str:
    return f"http://127.0.0.1:{node.admin_port}"


def kill(node: Server) -> None:
    node.process.kill()
    node.process.wait()


def sizes(count: int, least: int) -> range:
    """All different, as the content goes by the size."""
    return range(least, least + count)


def size_of(files: dict[str, bytes]) -> int:
    return sum(map(len, files.values()))


def outcomes(answer: Answer) -> list[str]:
    """What each cache did, from the origin outwards."""
    return re.findall(r"rangecache; (hit|fwd=[\w-]+)", answer.headers["cache-status"])


@pytest.fixture
def fleet(tmp_path: Path, nginx: Nginx) -> Iterator[Fleet]:
    with ExitStack() as stack:
        yield Fleet(tmp_path, nginx, stack)


def test_each_object_crosses_from_the_origin_about_once(fleet: Fleet, nginx: Nginx) -> None:
    files = publish(nginx, sizes(150, 20_000))
    fleet.add_nodes(3)
    with fleet.balanced():
        for _ in range(2):
            fleet.read(files)
        alone, shares = nginx.body_bytes_sent() / size_of(files), fleet.objects()
        for _ in range(3):
            fleet.read(files, clients=16)
        together = nginx.body_bytes_sent() / size_of(files)
    print(f"\nshares {shares}; crossings: {alone:.2f} alone, {together:.2f} with 16 clients")
    assert 1 <= alone < 1.05
    assert all(30 < share < 70 for share in shares)
    # How much spills to a second node depends on timing. Without hashing this would be over 2.5.
    assert together < 1.6


def test_a_new_node_takes_about_a_quarter(fleet: Fleet, nginx: Nginx) -> None:
    files = publish(nginx, sizes(300, 1000))
    fleet.add_nodes(3)
    with fleet.balanced():
        fleet.read(files)
    before = fleet.objects()
    fleet.add_nodes(1)
    with fleet.balanced():
        fleet.read(files)
    *after, moved = fleet.objects()
    among_old = sum(after) - sum(before)
    print(f"\nof {len(files)}, {moved} moved to the new node and {among_old} among the old")
    assert 0.18 < moved / len(files) < 0.32
    assert among_old < 0.03 * len(files)


def test_clients_of_a_local_tier_outlive_a_node(fleet: Fleet, nginx: Nginx) -> None:
    # Larger than the read-ahead and all socket buffers, so a paused download is unfinished.
    films = publish(nginx, sizes(3, 40 * MIB), "film")
    load = Load(publish(nginx, sizes(100, 200_000)), seed=1)
    fleet.add_nodes(3)
    local = fleet.local_tier("--read-ahead", "1MiB")
    with fleet.balanced(), ExitStack() as stack:
        downloads = {}
        for path in films:
            connection = stack.enter_context(connect(local.port))
            connection.request("GET", path)
            downloads[path] = connection.getresponse()
        starts = {path: download.read(MIB) for path, download in downloads.items()}
        assert local.admin("/v1/stats")["used_bytes"] < 40 * MIB, "a film may be whole already"
        held = fleet.objects()
        victim = held.index(max(held))
        with load.on(local, clients=4):
            wait_until("the load to start", lambda: load.responses >= 20)
            kill(fleet.nodes[victim])
            enough = load.responses + 200
            for path, download in downloads.items():
                assert digest(starts[path] + download.read()) == digest(films[path])
            wait_until("more responses", lambda: load.responses >= enough)
        wait_until("the health check", lambda: f"nodes/node{victim + 1} is DOWN" in fleet.log())
        resumed = re.compile(rf"nodes/node(?!{victim + 1})\d \S+ 206 .*GET /film")
        wait_until("a film to resume on another node", lambda: bool(resumed.search(fleet.log())))
    print(f"\n{held[victim]} of 3 downloads lost their node; {load.responses} other responses")


def test_requests_for_a_dead_node_go_to_another_at_once(fleet: Fleet, nginx: Nginx) -> None:
    files = publish(nginx, sizes(30, 5000))
    fleet.add_nodes(3)
    with fleet.balanced():
        fleet.read(files)
        assert all(fleet.objects())
        kill(fleet.nodes[0])
        fleet.read(files)


def test_age_and_cache_status_along_the_chain(fleet: Fleet) -> None:
    aged = Answer(200, b"content", {"cache-control": "max-age=3600", "age": "100", "etag": '"1"'})
    with run_scripted(lambda _: aged) as origin:
        fleet.add_nodes(3, origin.url)
        local = f"http://127.0.0.1:{fleet.local_tier().port}"
        with fleet.balanced():
            cold = fetch(f"{local}/cold")
            assert outcomes(cold) == ["fwd=uri-miss", "fwd=uri-miss"]
            assert 100 <= int(cold.headers["age"]) < 110
            assert cold.headers["via"] == "1.1 rangecache, 1.1 rangecache"

            def age_in_fleet() -> int:
                return int(fetch(f"{fleet.url}/warm").headers["age"])

            later = age_in_fleet() + 2
            wait_until("the node's copy to age", lambda: age_in_fleet() >= later)
            warm = fetch(f"{local}/warm")
            assert outcomes(warm) == ["hit", "fwd=uri-miss"]
            assert later <= int(warm.headers["age"]) < later + 10

            hit = fetch(f"{local}/cold")
            assert outcomes(hit)[-1] == "hit"
            assert int(hit.headers["age"]) > int(cold.headers["age"])
            print("", *(answer.headers["cache-status"] for answer in (cold, warm, hit)), sep="\n")
    assert {request.target for request in origin.seen} == {"/cold", "/warm"}


def test_a_loop_is_refused(fleet: Fleet) -> None:
    fleet.add_nodes(3, origin=fleet.url)
    with fleet.balanced():
        answer = fetch(f"{fleet.url}/file")
    assert answer.status == 508
    assert "passed through this proxy already" in answer.detail


def test_commands_cover_the_fleet(fleet: Fleet, nginx: Nginx) -> None:
    (nginx.files / "old").mkdir()
    files = publish(nginx, sizes(20, 200_000)) | publish(nginx, sizes(10, 100_000), "old/file")
    fleet.add_nodes(3)
    for node in fleet.nodes:
        node.fetch(files)

    assert [stats["objects"] for stats in fleet.results("stats")] == [30] * 3
    text = fleet.command("stats")
    assert text.returncode == 0
    assert re.search(r"^total\D+90 ", text.stdout, re.M), text.stdout

    assert [gone["objects"] for gone in fleet.results("evict", "/file0")] == [1] * 3
    assert [gone["objects"] for gone in fleet.results("evict", "--prefix", "/old")] == [10] * 3
    assert fleet.objects() == [19] * 3
    assert all(purged["freed_bytes"] for purged in fleet.results("purge", "--to", "0"))
    assert fleet.objects() == [0] * 3


def test_evicting_what_one_node_holds_succeeds(fleet: Fleet, nginx: Nginx) -> None:
    fleet.add_nodes(3)
    fleet.nodes[1].fetch(publish(nginx, [5000]))
    assert [gone["objects"] for gone in fleet.results("evict", "/file0")] == [0, 1, 0]


def test_commands_report_each_node_that_failed(fleet: Fleet) -> None:
    fleet.add_nodes(3)
    first, alive, last = map(admin_url, fleet.nodes)
    kill(fleet.nodes[0])
    kill(fleet.nodes[2])
    for words in (["stats"], ["evict", "--prefix", "/"], ["purge"]):
        text = fleet.command(*words)
        assert text.returncode == 1
        assert re.findall(r"^(\S+) +failed", text.stdout, re.M) == [first, last]
        assert alive in text.stdout
        assert f"2 of 3 nodes failed: {first}: " in text.stderr
        assert f"; {last}: " in text.stderr

        as_json = fleet.command(*words, "--json")
        report = json.loads(as_json.stdout)
        assert (as_json.returncode, report["failed"]) == (1, 2)
        assert [row["node"] for row in report["nodes"] if "error" in row] == [first, last]
        assert [row["node"] for row in report["nodes"] if "result" in row] == [alive]


def test_a_wrong_token_removes_nothing(fleet: Fleet, nginx: Nginx) -> None:
    fleet.add_nodes(3)
    fleet.nodes[0].fetch(publish(nginx, [5000]))
    fleet.token = fleet.home / "other-token"
    fleet.token.touch(0o600)
    fleet.token.write_text("not-the-token-of-this-fleet")
    refused = fleet.command("evict", "/file0")
    assert refused.returncode == 1
    assert "3 of 3 nodes failed" in refused.stderr
    assert fleet.objects() == [1, 0, 0]
