"""S3's own clients on the S3 listener. Each one's second run takes no object bytes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import boto3
import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from botocore.config import Config

from clients import PROGRAMS, digest, noise, run, tool
from harness.proxy import run_proxy
from meter import Meter, metered
from s3 import REGION, S3, endpoints
from scripted import fetch

KEY_ID, SECRET = "client", "its secret"
FILES = {"a b+c": noise(9_000_001), "sub/é&<": noise(1000), "empty": b""}


@dataclass(frozen=True)
class Endpoint:
    url: str
    meter: Meter

    @property
    def env(self) -> dict[str, str]:
        keys = {"AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET}
        return endpoints(self.url) | keys | {"AWS_DEFAULT_REGION": REGION}

    def read_twice(self, read: Callable[[int], object], expected: object) -> None:
        assert read(0) == expected
        fetched = self.meter.object_bytes
        assert read(1) == expected
        assert self.meter.object_bytes == fetched


@pytest.fixture(params=["through", "write-back"])
def endpoint(request: pytest.FixtureRequest, tmp_path: Path, s3: S3) -> Iterator[Endpoint]:
    flags = ["--origin", "s3://", "--s3-listen", "127.0.0.1:0", "--log-level", "warn"]
    flags += ["--s3-access-keys", f"{KEY_ID}:{SECRET}"]
    flags += ["--write-back"] if request.param == "write-back" else []
    with (
        metered(s3.url) as meter,
        run_proxy(tmp_path / "proxy", *flags, env=s3.env | endpoints(meter.url)) as proxy,
    ):
        yield Endpoint(proxy.banner.s3_url(), meter)


def write_files(root: Path) -> Path:
    for name, content in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    return root


def tree(root: Path) -> dict[str, str]:
    return {str(path.relative_to(root)): digest(path) for path in root.rglob("*") if path.is_file()}


def test_aws_cli(tmp_path: Path, bucket: str, endpoint: Endpoint) -> None:
    def aws(*arguments: str | Path) -> str:
        # moto mislabels the checksum of an object that came in parts.
        env = endpoint.env | {"AWS_REQUEST_CHECKSUM_CALCULATION": "when_required"}
        return run(tool("aws"), "s3", *arguments, env=env)

    def download(lap: int) -> dict[str, str]:
        aws("sync", f"s3://{bucket}/new", tmp_path / str(lap))
        return tree(tmp_path / str(lap))

    source = write_files(tmp_path / "source")
    aws("cp", "--recursive", source, f"s3://{bucket}/old")
    aws("mv", "--recursive", f"s3://{bucket}/old", f"s3://{bucket}/new")
    listed = aws("ls", "--recursive", f"s3://{bucket}").splitlines()
    assert [line.split(maxsplit=3)[3] for line in listed] == sorted(f"new/{name}" for name in FILES)
    endpoint.read_twice(download, tree(source))


def test_rclone(tmp_path: Path, bucket: str, endpoint: Endpoint) -> None:
    def rclone(*arguments: str | Path) -> None:
        remote = ("--s3-provider", "Other", "--s3-env-auth", "--s3-endpoint", endpoint.url)
        run("rclone", "--config", "", "--retries", "1", *remote, *arguments, env=endpoint.env)

    def download(lap: int) -> dict[str, str]:
        rclone("copy", f":s3:{bucket}/new", tmp_path / str(lap))
        return tree(tmp_path / str(lap))

    source = write_files(tmp_path / "source")
    rclone("sync", source, f":s3:{bucket}/old")
    rclone("move", f":s3:{bucket}/old", f":s3:{bucket}/new")
    rclone("check", source, f":s3:{bucket}/new")
    endpoint.read_twice(download, tree(source))


def test_duckdb_on_a_glob(s3: S3, bucket: str, endpoint: Endpoint) -> None:
    for part in range(3):
        file = BytesIO()
        pq.write_table(pa.table({"n": range(part * 50_000, (part + 1) * 50_000)}), file)
        s3.client.put_object(Bucket=bucket, Key=f"t/part={part}/x.parquet", Body=file.getvalue())
    command = (tool("python"), PROGRAMS / "sum_parquet.py", endpoint.url)
    glob = f"s3://{bucket}/t/*/*.parquet"
    endpoint.read_twice(lambda _: int(run(*command, glob, env=endpoint.env)), sum(range(150_000)))


def test_s3fs_with_zarr(bucket: str, endpoint: Endpoint) -> None:
    command = (tool("python"), PROGRAMS / "sum_zarr.py", f"s3://{bucket}/store.zarr")
    expected = f"{{'sparse': {sum(range(20_000))}}}\n"
    assert run(*command, "write", env=endpoint.env) == expected
    endpoint.read_twice(lambda _: run(*command, env=endpoint.env), expected)


def test_pyarrow(monkeypatch: pytest.MonkeyPatch, bucket: str, endpoint: Endpoint) -> None:
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    files = pyarrow.fs.S3FileSystem(
        access_key=KEY_ID, secret_key=SECRET, region=REGION, endpoint_override=endpoint.url
    )
    table = pa.table({"n": range(100_000)})
    pq.write_table(table, f"{bucket}/t/a.parquet", filesystem=files)
    dataset = pyarrow.dataset.dataset(f"{bucket}/t", filesystem=files)
    endpoint.read_twice(lambda _: dataset.to_table().equals(table), True)


def test_presigned_urls_and_virtual_hosts(s3: S3, bucket: str, endpoint: Endpoint) -> None:
    s3.client.put_object(Bucket=bucket, Key="a b", Body=b"content")
    config = Config(signature_version="s3v4", s3={"addressing_style": "virtual"})
    by_name = endpoint.url.replace("127.0.0.1", "localhost")
    session = boto3.Session(KEY_ID, SECRET, region_name=REGION)
    client = session.client("s3", endpoint_url=by_name, config=config)
    url = client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a b"})
    host, target = url.removeprefix("http://").split("/", 1)
    assert host.startswith(f"{bucket}.localhost:")
    assert fetch(f"{endpoint.url}/{target}", {"Host": host}).body == b"content"
    assert fetch(f"{endpoint.url}/{target}&versionId=1", {"Host": host}).status == 403
    assert fetch(f"{endpoint.url}/{bucket}/a%20b").status == 403
