"""`rangecache run` as a process, its pins, and the commands that go with it."""

import gzip
import shlex
import signal
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from clients import digest, noise
from harness.process import PATIENCE_SECONDS
from harness.proxy import run_proxy
from sites import FOREVER, Files, file_answer
from wrapped import PROXY_LOOPBACK, User, new_user

CONTENT = noise(3 << 20)
CHECKSUM = f"{digest(CONTENT)}  -\n"


@pytest.fixture
def user(tmp_path: Path) -> Iterator[User]:
    home = tmp_path / "it's $here"
    home.mkdir()
    with new_user(home) as user:
        yield user


@pytest.fixture
def files() -> Files:
    return Files({"/file": CONTENT}, FOREVER)


@pytest.fixture
def fetch(user: User, files: Files) -> str:
    """A line of shell that prints CHECKSUM."""
    return f"curl -fsS {user.sites.serve(files).url}/file | sha256sum"


def test_streams_and_the_exit_code_pass(user: User) -> None:
    command = user.wrap(["sh", "-c", "cat; echo said >&2; exit 7"])
    outcome = user.direct(command, check=False, stdin="typed")
    assert (outcome.status, outcome.stdout) == (7, "typed")
    assert outcome.stderr == "said\nrangecache: 0 B from the cache, 0 B from the network\n"


def test_a_missing_command_is_127(user: User) -> None:
    outcome = user.direct([*user.rangecache("run"), "--", "no-such-tool"], check=False)
    assert outcome.status == 127
    assert "no-such-tool" in outcome.stderr


def test_the_last_line_tells_where_bytes_came_from(user: User, fetch: str) -> None:
    first, second = (user.run(["sh", "-c", fetch]).summary for _ in range(2))
    assert first == "rangecache: 0 B from the cache, 3.0 MiB from the network"
    assert second == "rangecache: 3.0 MiB from the cache, 0 B from the network"


@pytest.mark.parametrize("name", ["TERM", "INT", "HUP", "QUIT", "USR1"])
def test_a_command_can_still_download_after_a_signal(user: User, fetch: str, name: str) -> None:
    script = f"trap '{fetch}; exit 9' {name}; echo ready; read line"
    with user.started(user.wrap(["sh", "-c", script])) as process:
        assert process.stdout
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.Signals[f"SIG{name}"])
        assert process.wait(PATIENCE_SECONDS) == 9
        assert process.stdout.readline() == CHECKSUM


def test_death_by_a_signal_shows(user: User) -> None:
    status = user.run(["sh", "-c", "kill $$"], check=False).status
    assert status in (-signal.SIGTERM, 128 + signal.SIGTERM)


def test_several_runs_share_a_server_that_outlasts_the_first(
    user: User, files: Files, fetch: str
) -> None:
    command = user.wrap(["sh", "-c", f"{fetch}; read line; {fetch}"])
    with ExitStack() as stack:
        runs = [stack.enter_context(user.started(command)) for _ in range(4)]
        for run in runs:
            assert run.stdout
            assert run.stdout.readline() == CHECKSUM
        for run in runs:
            assert run.communicate("\n", PATIENCE_SECONDS)[0] == CHECKSUM
            assert run.returncode == 0
    assert files.sent == len(CONTENT)


def test_a_shell_evaluates_env(user: User, files: Files, fetch: str) -> None:
    env = shlex.join(map(str, user.rangecache("env")))
    assert user.direct(user.rangecache("env"), check=False).status != 0
    script = f'eval "$({env})" && {shlex.join(PROXY_LOOPBACK)} {fetch}'
    with run_proxy(user.home, "--ca-file", str(user.sites.ca_file)):
        for _ in range(2):
            assert user.direct(["sh", "-c", script]).stdout == CHECKSUM
            assert files.sent == len(CONTENT)


def test_what_may_not_be_stored_serves_only_the_replay_until_unpinned(
    user: User, files: Files, fetch: str
) -> None:
    files.headers = {"cache-control": "no-store"}
    command = ["sh", "-c", fetch]
    user.run(command, "--pin", "job")
    files.content["/file"] = b"changed"
    assert user.run(command).stdout == f"{digest(b'changed')}  -\n"
    assert user.run(command, "--offline").stdout == CHECKSUM
    user.direct(user.rangecache("unpin", "job"))
    assert user.run(command, "--offline").stdout != CHECKSUM


def test_a_new_ca_takes_over_and_the_cache_stays(user: User, files: Files, fetch: str) -> None:
    keep = f'cp "$SSL_CERT_FILE" bundle; {fetch}'
    old = user.run(["sh", "-c", keep]).directory / "bundle"
    user.direct(user.rangecache("ca", "replace"))
    assert user.run(["sh", "-c", fetch]).stdout == CHECKSUM
    assert files.sent == len(CONTENT)
    assert "certificate" in user.run(["env", f"CURL_CA_BUNDLE={old}", "sh", "-c", fetch]).stderr


def test_nohup_still_protects_the_command(user: User) -> None:
    command = user.wrap(["sh", "-c", "kill -HUP $PPID $$; echo alive"])
    assert user.direct(["nohup", *command]).stdout == "alive\n"


@pytest.mark.parametrize("header", ["authorization", "cookie", "accept-language"])
def test_a_replay_tells_two_readers_of_one_url_apart(user: User, header: str) -> None:
    site = user.sites.serve(
        lambda it: file_answer(it, it.headers[header].encode(), {"vary": header})
    )
    command = ["sh", "-c", f'for who in ann bob; do curl -sS -H "{header}: $who" {site.url}; done']
    assert user.run(command, "--pin", "job").stdout == "annbob"
    assert user.run(command, "--offline").stdout == "annbob"


def test_a_reader_that_hangs_up_early_replays(user: User) -> None:
    site = user.sites.serve(Files({"/file": noise(60_000_000)}, FOREVER))
    command = ["sh", "-c", f"curl -s {site.url}/file | head -c 1000 | sha256sum"]
    expected = user.run(command, "--pin", "job").stdout
    assert user.run(command, "--offline").stdout == expected


def test_a_coding_that_nobody_asked_for_replays(user: User) -> None:
    coded = FOREVER | {"content-encoding": "gzip"}
    site = user.sites.serve(Files({"/file": gzip.compress(b"content")}, coded))
    command = ["sh", "-c", f"curl -fsS {site.url}/file | gunzip"]
    assert user.run(command, "--pin", "job").stdout == "content"
    assert user.run(command, "--offline").stdout == "content"
