"""docker-registry with a token service, and blobs that it leaves to a storage host."""

import base64
import gzip
import io
import json
import socket
import tarfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from clients import digest
from harness.process import Process, claimed_port
from scripted import Answer, Request
from sites import Files, Sites

OWNER, STRANGER = "owner:secret", "stranger:secret"
OCI = "application/vnd.oci.image"


def tar(files: dict[str, bytes]) -> bytes:
    """Compressed."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return gzip.compress(packed.getvalue(), compresslevel=1, mtime=0)


def write_image(layout: Path, content: bytes) -> None:
    """An OCI layout with one image of one layer."""
    blobs = layout / "blobs" / "sha256"
    blobs.mkdir(parents=True)

    def blob(kind: str, value: object) -> dict[str, object]:
        data = value if isinstance(value, bytes) else json.dumps(value).encode()
        (blobs / digest(data)).write_bytes(data)
        return {"mediaType": f"{OCI}.{kind}", "digest": f"sha256:{digest(data)}", "size": len(data)}

    layer = tar({"data": content})
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{digest(gzip.decompress(layer))}"]}
    config = blob("config.v1+json", {"architecture": "amd64", "os": "linux", "rootfs": rootfs})
    manifest = {"schemaVersion": 2, "config": config, "layers": [blob("layer.v1.tar+gzip", layer)]}
    index = {"schemaVersion": 2, "manifests": [blob("manifest.v1+json", manifest)]}
    (layout / "index.json").write_text(json.dumps(index))
    (layout / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')


def token(sites: Sites, request: Request) -> Answer:
    """A new one every time. Only the owner's grants anything."""
    access = []
    if request.headers.get("authorization") == f"Basic {base64.b64encode(OWNER.encode()).decode()}":
        scopes = [scope.split(":") for scope in request.query.get("scope", [])]
        access = [
            {"type": kind, "name": name, "actions": may.split(",")} for kind, name, may in scopes
        ]
    now = int(time.time())
    claims = {"iss": "tokens", "aud": "registry", "nbf": now - 60, "exp": now + 300}
    signer = x509.load_pem_x509_certificate(sites.ca.cert_pem.bytes()).public_bytes(Encoding.DER)
    signed = jwt.encode(
        claims | {"jti": str(uuid.uuid4()), "access": access},
        sites.ca.private_key_pem.bytes(),
        "ES256",
        {"x5c": [base64.b64encode(signer).decode()]},
    )
    return Answer(200, json.dumps({"token": signed}).encode(), {"content-type": "application/json"})


@dataclass(frozen=True)
class Registry:
    host: str
    log: Path
    storage: Files

    def sent(self) -> int:
        """Bytes of blobs, from either host, apart from the single ones that check a grant."""
        lines = [json.loads(line) for line in self.log.read_text().splitlines() if line[:1] == "{"]
        return self.storage.sent + sum(
            int(line["http.response.written"])
            for line in lines
            if line.get("http.response.status") in (200, 206)
            and line["http.response.written"] > 1
            and "/blobs/" in line["http.request.uri"]
        )


def start_registry(sites: Sites, redirects: bool) -> Registry:
    """Its hosts have names, as Go sends nothing for a loopback address to a proxy."""
    root, log, storage = sites.home / "registry", sites.home / "registry.log", Files()

    def stored(request: Request) -> Answer:
        storage.content[request.path] = (root / request.path.lstrip("/")).read_bytes()
        return storage(request)

    port = sites.enter_context(claimed_port())
    certificate = str(sites.certificate("registry.test"))
    realm = sites.serve(lambda request: token(sites, request), "tokens.test").url + "/token"
    auth = {"realm": realm, "service": "registry", "issuer": "tokens"}
    config = {
        "version": "0.1",
        "log": {"formatter": "json", "accesslog": {"disabled": True}},
        "storage": {"filesystem": {"rootdirectory": str(root)}},
        "http": {
            "addr": f"127.0.0.1:{port}",
            "tls": {"certificate": certificate, "key": certificate},
        },
        "auth": {"token": auth | {"rootcertbundle": str(sites.ca_file)}},
    }
    if redirects:
        options = {"baseurl": sites.serve(stored, "storage.test").url}
        config["middleware"] = {"storage": [{"name": "redirect", "options": options}]}
    (sites.home / "registry.yml").write_text(json.dumps(config))
    process = Process(["docker-registry", "serve", sites.home / "registry.yml"], log, log=log)
    sites.callback(process.kill_and_wait)

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    process.wait_until("the registry to start", listens)
    return Registry(f"registry.test:{port}", log, storage)
