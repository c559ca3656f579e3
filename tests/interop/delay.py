"""A TCP relay that makes a loopback server seem far away."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from threading import Thread


def carry(source: socket.socket, sink: socket.socket, seconds: float) -> None:
    with suppress(OSError):
        while piece := source.recv(1 << 20):
            time.sleep(seconds)
            sink.sendall(piece)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


@contextmanager
def delayed(port: int, round_trip: float) -> Iterator[int]:
    """Gives the port at which `port` answers late."""

    class Relay(BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as server:
                outward = Thread(target=carry, args=(self.request, server, round_trip / 2))
                outward.daemon = True
                outward.start()
                carry(server, self.request, round_trip / 2)

    with ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield relay.server_address[1]
        finally:
            relay.shutdown()
