"""The S3 endpoint under `rangecache run`."""

from pathlib import Path

from clients import noise, tool
from harness.proxy import run_proxy
from meter import metered
from s3 import REGION, S3, endpoints
from wrapped import new_user


def test_aws_cli_is_cached_and_replayed(tmp_path: Path, s3: S3, bucket: str) -> None:
    s3.client.put_object(Bucket=bucket, Key="set/a", Body=noise(3 << 20))
    aws = ["env", "no_proxy=127.0.0.1", str(tool("aws"))]
    sync = [*aws, "s3", "sync", "--quiet", f"s3://{bucket}/set", "out"]
    flags = ["--origin", "s3://", "--s3-listen", "127.0.0.1:0"]
    with new_user(tmp_path) as user:
        user.env |= s3.env | {"AWS_DEFAULT_REGION": REGION}
        expected = user.direct(sync).result
        with metered(s3.url) as meter:
            with run_proxy(tmp_path, *flags, env=s3.env | endpoints(meter.url)):
                assert user.run(sync).result == expected
                fetched = meter.object_bytes
                again = user.run(sync, "--pin", "job")
                assert (again.result, meter.object_bytes) == (expected, fetched)
                assert "3.0 MiB from the cache" in again.summary
            closed = endpoints(meter.url)
        with run_proxy(tmp_path, *flags, env=s3.env | closed):
            assert user.run(sync, "--offline").result == expected
