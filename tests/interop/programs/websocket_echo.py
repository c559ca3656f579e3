"""Talks to a WebSocket server of its own, through the proxy that the environment names."""

import os
import ssl
import sys
from threading import Thread

from websockets.sync.client import connect
from websockets.sync.server import serve

scheme, certificate = sys.argv[1:]
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate)
with serve(
    lambda peer: [peer.send(message) for message in peer],
    "127.0.0.1",
    0,
    ssl=tls if scheme == "wss" else None,
    subprotocols=["echo"],
) as server:
    Thread(target=server.serve_forever, daemon=True).start()
    url = f"{scheme}://127.0.0.1:{server.socket.getsockname()[1]}/chat"
    with connect(url, proxy=os.environ.get("https_proxy"), subprotocols=["echo"]) as client:
        for message in ("hello", os.urandom(300_000)):
            client.send(message)
            assert client.recv() == message
        print(client.subprotocol)
