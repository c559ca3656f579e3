"""Buckets on a server that checks signatures, and S3's errors from a scripted stand-in."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from io import BytesIO
from pathlib import Path
from threading import Barrier, Event
from urllib.parse import parse_qs, quote

import pytest
from boto3.s3.transfer import TransferConfig

from clients import digest, noise
from harness.process import PATIENCE_SECONDS, wait_until
from harness.proxy import FILL_BELOW, run_proxy
from s3 import S3, endpoints
from scripted import Answer, Request, Scripted, fetch, run_scripted

KEYS = {"AWS_ACCESS_KEY_ID": "AKID", "AWS_SECRET_ACCESS_KEY": "secret"}
OBJECT = Answer(200, b"content", {"etag": '"1"'})
HOUR = 3600


@contextmanager
def front(home: Path, origin: str, env: dict[str, str], *flags: str) -> Iterator[str]:
    flags = ("--origin", f"s3://{origin}", "--s3-endpoint", env["AWS_ENDPOINT_URL"], *flags)
    with run_proxy(home / "proxy", *flags, env=env) as proxy:
        yield proxy.url


def test_ranges_of_a_multipart_object(tmp_path: Path, s3: S3, bucket: str) -> None:
    content = noise(FILL_BELOW + 1_000_003)
    parts = TransferConfig(multipart_threshold=5 << 20, multipart_chunksize=5 << 20)
    s3.client.upload_fileobj(BytesIO(content), bucket, "big", Config=parts)
    with front(tmp_path, bucket, s3.env, "--default-max-age", "1h") as url:
        seam = 5 << 20
        part = fetch(f"{url}/big", {"Range": f"bytes={seam - 9}-{seam + 9}"})
        assert (part.status, part.body) == (206, content[seam - 9 : seam + 10])
        assert part.headers["etag"].endswith('-2"')
        assert fetch(f"{url}/big", {"Range": "bytes=-100"}).body == content[-100:]
        assert fetch(f"{url}/big", {"Range": f"bytes={len(content)}-"}).status == 416
        assert digest(fetch(f"{url}/big").body) == digest(content)

        s3.client.delete_object(Bucket=bucket, Key="big")
        assert digest(fetch(f"{url}/big").body) == digest(content)


def test_an_overwritten_key_is_never_mixed_with_the_old(
    tmp_path: Path, s3: S3, bucket: str
) -> None:
    old = noise(2_000_000)
    new = old[::-1]
    s3.client.put_object(Bucket=bucket, Key="k", Body=old)
    with front(tmp_path, bucket, s3.env, "--default-max-age", "1h", "--fill-below", "0") as url:
        assert fetch(f"{url}/k", {"Range": "bytes=0-9"}).body == old[:10]
        s3.client.put_object(Bucket=bucket, Key="k", Body=new)
        assert fetch(f"{url}/k", {"Range": "bytes=-10"}).body == new[-10:]
        assert digest(fetch(f"{url}/k").body) == digest(new)

        s3.client.put_object(Bucket=bucket, Key="k", Body=b"third")
        assert fetch(f"{url}/k", {"Cache-Control": "no-cache"}).body == b"third"


def test_awkward_keys(tmp_path: Path, s3: S3, bucket: str) -> None:
    keys = ["a b", "a+b", "100%", "a%20b", "größe/日本語", "a=b&c,d:e@f", "(it's)*~!", "a//b", ""]
    with front(tmp_path, f"{bucket}/my données", s3.env) as url:
        for key in keys:
            s3.client.put_object(Bucket=bucket, Key=f"my données/{key}.", Body=key.encode())
        for key in keys:
            for spelling in {quote(key), quote(key, safe="/+=&,:@()'*!")}:
                answer = fetch(f"{url}/{spelling}.")
                assert (answer.status, answer.body) == (200, key.encode()), spelling
        assert fetch(f"{url}/missing").status == 404


def test_writes_and_versions(tmp_path: Path, s3: S3, bucket: str) -> None:
    s3.client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    with front(tmp_path, bucket, s3.env, "--default-max-age", "1h") as url:
        first = fetch(f"{url}/k", {"x-amz-meta-by": "me"}, "PUT", b"one")
        assert s3.client.head_object(Bucket=bucket, Key="k")["Metadata"] == {"by": "me"}
        assert fetch(f"{url}/k").body == b"one"
        assert fetch(f"{url}/k", method="PUT", body=b"two").status == 200
        assert fetch(f"{url}/k").body == b"two"
        assert fetch(f"{url}/k?versionId={first.headers['x-amz-version-id']}").body == b"one"


def test_a_wrong_secret_is_named(tmp_path: Path, s3: S3, bucket: str) -> None:
    s3.client.put_object(Bucket=bucket, Key="k", Body=b"content")
    with front(tmp_path, bucket, s3.env | {"AWS_SECRET_ACCESS_KEY": "wrong"}) as url:
        answer = fetch(f"{url}/k")
        assert answer.status == fetch(f"{url}/k", method="HEAD").status == 403
        assert answer.detail == "S3 answered SignatureDoesNotMatch; check the secret access key"


@pytest.mark.parametrize("chosen_by", ["default", "variable", "setting"])
def test_profile_files(tmp_path: Path, s3: S3, bucket: str, chosen_by: str) -> None:
    name = "default" if chosen_by == "default" else "archive"
    file = tmp_path / ".aws" / "credentials"
    file.parent.mkdir()
    profile = f"[{name}]\naws_access_key_id = {s3.key_id}\naws_secret_access_key = "
    env = endpoints(s3.url) | {"HOME": str(tmp_path)}
    env |= {
        "default": {},
        "variable": {"AWS_PROFILE": name},
        "setting": {"RANGECACHE_S3_PROFILE": name, "AWS_PROFILE": "other", **KEYS},
    }[chosen_by]
    s3.client.put_object(Bucket=bucket, Key="k", Body=b"content")
    file.write_text(profile + "withdrawn")
    with front(tmp_path, bucket, env) as url:
        assert fetch(f"{url}/k").status == 403
        file.write_text(profile + s3.secret)
        assert fetch(f"{url}/k").body == b"content"


def error(status: int, code: str, more: str = "", headers: dict[str, str] | None = None) -> Answer:
    document = f"<Error><Code>{code}</Code><Message>about AKID</Message>{more}</Error>"
    return Answer(status, document.encode(), headers or {})


def signer(request: Request) -> list[str]:
    """The key id, date and region of a signature."""
    return request.headers["authorization"].split("Credential=")[1].split("/")[:3]


@pytest.fixture
def stand_in() -> Iterator[Scripted]:
    with run_scripted(lambda _: OBJECT) as server:
        yield server


@pytest.fixture
def url(tmp_path: Path, stand_in: Scripted) -> Iterator[str]:
    with front(tmp_path, "bucket", endpoints(stand_in.url) | KEYS) as url:
        yield url


@pytest.mark.parametrize(
    "refusal",
    [
        error(301, "PermanentRedirect", headers={"x-amz-bucket-region": "eu-west-1"}),
        error(400, "AuthorizationHeaderMalformed", "<Region>eu-west-1</Region>"),
    ],
)
def test_every_request_under_way_follows_to_the_right_region(
    stand_in: Scripted, url: str, refusal: Answer
) -> None:
    together = Barrier(3, timeout=PATIENCE_SECONDS)

    def script(request: Request) -> Answer:
        if signer(request)[2] == "eu-west-1":
            return OBJECT
        together.wait()
        return refusal

    stand_in.script = script
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda key: fetch(f"{url}/{key}").status, "abc")) == [200] * 3
    assert fetch(f"{url}/d").status == 200
    assert len(stand_in.seen) == 7


def test_slow_down_is_retried(stand_in: Scripted, url: str) -> None:
    stand_in.script = lambda _: error(503, "SlowDown") if len(stand_in.seen) < 3 else OBJECT
    assert fetch(f"{url}/k").body == OBJECT.body


@pytest.mark.parametrize(
    ("status", "code", "tries"),
    [(503, "SlowDown", 4), (400, "ExpiredToken", 2), (403, "AccessDenied", 1)],
)
def test_a_lasting_error_is_named_but_not_quoted(
    stand_in: Scripted, url: str, status: int, code: str, tries: int
) -> None:
    stand_in.script = lambda _: error(status, code)
    answer = fetch(f"{url}/k")
    assert (answer.status, len(stand_in.seen)) == (status, tries)
    assert code in answer.detail
    assert b"AKID" not in answer.body


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_skewed_clock_is_corrected(stand_in: Scripted, url: str, method: str) -> None:
    def script(request: Request) -> Answer:
        now = time.time() + HOUR
        if abs(datetime.fromisoformat(request.headers["x-amz-date"]).timestamp() - now) < 900:
            return OBJECT
        return error(403, "RequestTimeTooSkewed", headers={"date": formatdate(now, usegmt=True)})

    stand_in.script = script
    assert fetch(f"{url}/k", method=method).status == 200


def test_the_keys_are_lent_for_objects_only(stand_in: Scripted, url: str) -> None:
    for root in ["", "?list-type=2", "/", "%2F", ".", "%2e/"]:
        for method in ["GET", "DELETE"]:
            assert fetch(f"{url}/{root}", method=method).status == 404, root
    assert fetch(f"{url}/k?acl", method="PUT").status == 403
    assert fetch(f"{url}/k?acl").status == 501
    for header in [{"x-amz-acl": "public-read"}, {"x-amz-copy-source": "/other/k"}]:
        assert fetch(f"{url}/k", header, "PUT", b"x").status == 403
    assert not stand_in.seen


def session(key_id: str, seconds: int) -> Answer:
    expiry = datetime.now(UTC) + timedelta(seconds=seconds)
    document = f"""
        <AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
        <AccessKeyId>{key_id}</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>
        <SessionToken>token-of-{key_id}</SessionToken>
        <Expiration>{expiry:%Y-%m-%dT%H:%M:%SZ}</Expiration>
        </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"""
    return Answer(200, document.encode())


@pytest.fixture
def sts() -> Iterator[Scripted]:
    with run_scripted(lambda _: session("FIRST", HOUR)) as server:
        yield server


@pytest.fixture
def role_url(tmp_path: Path, stand_in: Scripted, sts: Scripted) -> Iterator[str]:
    (tmp_path / "identity").write_text("first-identity\n")
    env = endpoints(stand_in.url) | {
        "AWS_ENDPOINT_URL_STS": sts.url,
        "AWS_ROLE_ARN": "arn:aws:iam::123456789012:role/cache",
        "AWS_WEB_IDENTITY_TOKEN_FILE": str(tmp_path / "identity"),
    }
    with front(tmp_path, "bucket", env) as url:
        yield url


def test_an_expired_session_is_replaced(
    tmp_path: Path, stand_in: Scripted, sts: Scripted, role_url: str
) -> None:
    assert fetch(f"{role_url}/a").status == fetch(f"{role_url}/b").status == 200
    (tmp_path / "identity").write_text("second-identity\n")
    sts.script = lambda _: session("SECOND", HOUR)
    stand_in.script = lambda r: error(400, "ExpiredToken") if signer(r)[0] == "FIRST" else OBJECT
    assert fetch(f"{role_url}/c").status == 200
    assert stand_in.seen[-1].headers["x-amz-security-token"] == "token-of-SECOND"
    identities = [parse_qs(request.body)[b"WebIdentityToken"] for request in sts.seen]
    assert identities == [[b"first-identity"], [b"second-identity"]]


def test_reads_do_not_wait_for_a_renewal(stand_in: Scripted, sts: Scripted, role_url: str) -> None:
    def key_in_use() -> str:
        assert fetch(f"{role_url}/k", {"Cache-Control": "no-cache"}).status == 200
        return signer(stand_in.seen[-1])[0]

    sts.script = lambda _: session("FIRST", 200)
    assert key_in_use() == "FIRST"
    released = Event()
    sts.script = lambda _: session("SECOND", HOUR) if released.wait(10) else session("LATE", HOUR)
    wait_until("a renewal to begin", lambda: bool(key_in_use()) and len(sts.seen) == 2)
    assert key_in_use() == "FIRST"
    released.set()
    wait_until("the new key", lambda: key_in_use() == "SECOND")
    assert len(sts.seen) == 2


def test_a_refused_identity_sends_nothing_unsigned(
    stand_in: Scripted, sts: Scripted, role_url: str
) -> None:
    document = b"""<ErrorResponse><Error><Code>InvalidIdentityToken</Code>
        <Message>first-identity is not valid</Message></Error></ErrorResponse>"""
    sts.script = lambda _: Answer(400, document)
    answer = fetch(f"{role_url}/k")
    assert (answer.status, stand_in.seen) == (502, [])
    assert "InvalidIdentityToken" in answer.detail
    assert "first-identity" not in answer.detail


def agent_answer(key_id: str) -> str:
    expiry = f"{datetime.now(UTC) + timedelta(hours=1):%Y-%m-%dT%H:%M:%SZ}"
    keys = {"AccessKeyId": key_id, "SecretAccessKey": "secret", "Expiration": expiry}
    return json.dumps(keys | {"Code": "Success", "Version": 1, "Token": "t", "SessionToken": "t"})


def test_a_profile_s_process_and_endpoint(tmp_path: Path, stand_in: Scripted) -> None:
    (tmp_path / "keys").write_text(agent_answer("PROCESS"))
    (tmp_path / "config").write_text(
        f"[default]\ncredential_process = cat {tmp_path / 'keys'}\nendpoint_url = {stand_in.url}\n"
    )
    env = {"AWS_CONFIG_FILE": str(tmp_path / "config"), "HOME": "/nonexistent"}
    with run_proxy(tmp_path / "proxy", "--origin", "s3://bucket", env=env) as proxy:
        assert fetch(f"{proxy.url}/k").status == 200
    assert signer(stand_in.seen[0])[0] == "PROCESS"


def test_a_profile_without_credentials_sends_nothing(tmp_path: Path, stand_in: Scripted) -> None:
    with front(tmp_path, "bucket", endpoints(stand_in.url) | {"AWS_PROFILE": "absent"}) as url:
        answer = fetch(f"{url}/k")
    assert (answer.status, stand_in.seen) == (502, [])
    assert "absent" in answer.detail


@pytest.mark.parametrize("source", ["container", "instance", "none"])
def test_agents_are_asked_only_when_named(tmp_path: Path, stand_in: Scripted, source: str) -> None:
    def script(request: Request) -> Answer:
        is_index = request.path.endswith(("/api/token", "/security-credentials/"))
        return Answer(200, b"word" if is_index else agent_answer("AGENT").encode())

    with run_scripted(script) as agent:
        env = endpoints(stand_in.url) | {"AWS_EC2_METADATA_SERVICE_ENDPOINT": agent.url}
        del env["AWS_EC2_METADATA_DISABLED"]
        if source == "container":
            env["AWS_CONTAINER_CREDENTIALS_FULL_URI"] = f"{agent.url}/keys"
        setting = f"--s3-instance-metadata={str(source == 'instance').lower()}"
        with front(tmp_path, "bucket", env, setting) as url:
            assert fetch(f"{url}/k").status == 200
    is_signed = "AGENT/" in stand_in.seen[0].headers.get("authorization", "")
    assert is_signed == bool(agent.seen) == (source != "none")


def test_a_role_whose_source_is_a_process(tmp_path: Path, stand_in: Scripted) -> None:
    (tmp_path / "keys").write_text(agent_answer("PROCESS"))
    (tmp_path / "config").write_text(
        "[default]\nrole_arn = arn:aws:iam::123456789012:role/cache\nsource_profile = base\n"
        f"region = us-east-1\n[profile base]\ncredential_process = cat {tmp_path / 'keys'}\n"
    )
    # STS gives no key id under 16 characters.
    role = "ROLE" * 5
    assumed = Answer(200, session(role, HOUR).body.replace(b"WithWebIdentity", b""))
    with run_scripted(lambda _: assumed) as sts:
        env = {"AWS_CONFIG_FILE": str(tmp_path / "config"), "AWS_ENDPOINT_URL_STS": sts.url}
        with front(tmp_path, "bucket", endpoints(stand_in.url) | env) as url:
            assert fetch(f"{url}/k").status == 200
    assert [signer(server.seen[0])[0] for server in (sts, stand_in)] == ["PROCESS", role]
