"""moto as an S3 server that checks signatures, and boto3 to fill it."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import boto3
from botocore.config import Config

from harness.process import running

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

REGION = "us-east-1"
ALLOW_ALL = {
    "Version": "2012-10-17",
    "Statement": [{"Effect": "Allow", "Action": "s3:*", "Resource": "*"}],
}


@dataclass(frozen=True)
class S3:
    url: str
    key_id: str
    secret: str
    client: "S3Client"

    @property
    def env(self) -> dict[str, str]:
        """What a client needs to reach this server and sign for it."""
        keys = {"AWS_ACCESS_KEY_ID": self.key_id, "AWS_SECRET_ACCESS_KEY": self.secret}
        return endpoints(self.url) | keys

    def new_bucket(self) -> str:
        name = f"bucket-{len(self.client.list_buckets()['Buckets'])}"
        self.client.create_bucket(Bucket=name)
        return name


def endpoints(url: str) -> dict[str, str]:
    """Variables that keep a client from Amazon, and from the profiles of whoever runs the tests."""
    return {"AWS_ENDPOINT_URL": url, "AWS_EC2_METADATA_DISABLED": "true", "HOME": "/nonexistent"}


@contextmanager
def run_s3(home: Path) -> Iterator[S3]:
    log = home / "log"

    def urls() -> list[str]:
        return re.findall(r"Running on (http://[\d.:]+)", log.read_text())

    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]
    # Every request is checked after the three that make the user.
    env = {"INITIAL_NO_AUTH_ACTION_COUNT": "3", "AWS_EC2_METADATA_DISABLED": "true"}
    with running(command, home / "stdout", lambda: bool(urls()), env, log):
        url, direct = urls()[0], Config(proxies={})
        nobody = boto3.Session("none", "none", region_name=REGION)
        iam = nobody.client("iam", endpoint_url=url, config=direct)
        iam.create_user(UserName="user")
        iam.put_user_policy(UserName="user", PolicyName="s3", PolicyDocument=json.dumps(ALLOW_ALL))
        key = iam.create_access_key(UserName="user")["AccessKey"]
        key_id, secret = key["AccessKeyId"], key["SecretAccessKey"]
        user = boto3.Session(key_id, secret, region_name=REGION)
        yield S3(url, key_id, secret, user.client("s3", endpoint_url=url, config=direct))
