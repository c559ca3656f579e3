"""The admin API, judged by schemathesis and promtool."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

from clients import noise, run
from harness.nginx import Nginx
from harness.process import CLEAN_ENV, PATIENCE_SECONDS
from harness.proxy import FILL_BELOW, run_proxy

# The answers allowed to a request that fits the schema.
SCHEMATHESIS_CONFIG = """
[checks.positive_data_acceptance]
expected-statuses = ["2xx", "404"]

# A schema cannot say that a name is a valid path, that a range runs forwards and lies within its
# object, that a bookmark came from an earlier page, or that an object is not pinned.
[[operations]]
include-operation-id = ["list", "show", "verify", "hash", "evict", "prefetch", "pin", "unpin"]
checks.positive_data_acceptance.expected-statuses = ["2xx", "400", "404", "409", "416"]
"""


@dataclass(frozen=True)
class Admin:
    url: str
    token: str


@pytest.fixture
def admin(tmp_path: Path, nginx: Nginx) -> Iterator[Admin]:
    """After some traffic. With one fixed origin, no generated name can lead anywhere else."""
    # The name that the document's examples use.
    (nginx.files / "film.mp4").write_bytes(noise(2 * FILL_BELOW))
    (nginx.files / "note").write_bytes(noise(100))
    home = tmp_path / "proxy"
    with run_proxy(home, "--origin", nginx.url, "--admin-listen", "127.0.0.1:0") as proxy:
        for name, span in [("film.mp4", "0-99"), ("film.mp4", "0-9999999"), *[("note", "0-")] * 2]:
            run("curl", "-fsS", "-r", span, "-o", tmp_path / "body", f"{proxy.url}/{name}")
        url = (home / "stdout").read_text().split("admin on ")[1].split()[0]
        yield Admin(url, (home / "key.admin-token").read_text().strip())


def test_the_api_keeps_to_its_document(admin: Admin, tmp_path: Path) -> None:
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS_CONFIG)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{admin.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {admin.token}", "--checks", "all"),
        # A cancelled job is remembered, so that its caller can learn how it ended.
        *("--exclude-checks", "use_after_free"),
        *("--seed", "1", "--max-examples", "15", "--generation-database", "none"),
        # Hypothesis's health checks measure the machine's speed.
        *("--suppress-health-check", "all", "--no-color"),
    ]
    subprocess.run(command, env=CLEAN_ENV, cwd=tmp_path, timeout=3 * PATIENCE_SECONDS, check=True)


def test_bodies_are_read_as_json_schema_reads_them(admin: Admin, tmp_path: Path) -> None:
    def purge(body: str) -> str:
        return run(
            *("curl", "-sS", "-o", tmp_path / "body", "-w", "%{http_code}", "--data", body),
            *("-H", f"Authorization: Bearer {admin.token}", "-H", "Content-Type: application/json"),
            f"{admin.url}/v1/purge",
        )

    assert purge('{"to_bytes": 1e9}') == "200"
    for body in "[0]", '{"to_bytes": 0.5}', '{"to_bytes": -1.0}':
        assert purge(body) == "422"


def test_promtool_finds_no_fault_in_the_metrics(admin: Admin) -> None:
    metrics = run("curl", "-fsS", f"{admin.url}/metrics")
    hits = [line for line in metrics.splitlines() if 'result="hit"' in line]
    assert any(not line.endswith(" 0") for line in hits)
    verdict = subprocess.run(
        ["promtool", "check", "metrics"],
        input=metrics,
        env=CLEAN_ENV,
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
