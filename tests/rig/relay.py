"""Stands between the proxies and a server, and can fail in the ways that a network does."""

import ctypes
import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rig import HOST

# The cell that says how a refill ended, with its length. Postgres sends it after the commit.
RESERVED = b"\0\0\0\x08reserved"
# Linux's socket filters, and the one instruction "keep nothing of this packet".
SO_ATTACH_FILTER = 26
DROP = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))


class Relay:
    def __init__(self, target: int) -> None:
        self.target = target
        self.listener = socket.create_server((HOST, 0))
        self.port: int = self.listener.getsockname()[1]
        # The counter whose next refill loses its reply; None again once it has.
        self.victim: str | None = None
        self.links: dict[socket.socket, socket.socket] = {}
        # Kept open, or the kernel would answer for them with a reset.
        self.dead: dict[socket.socket, socket.socket] = {}
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        """Closes the open connections, whatever is under way."""
        for client in list(self.links):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Holds up every byte, on new connections too."""
        self.flowing.clear()
        yield
        self.flowing.set()

    def go_dead(self) -> None:
        """The open connections answer no packet ever again. Only the server is told."""
        program = struct.pack("HP", 1, ctypes.addressof(DROP))
        for client, server in list(self.links.items()):
            with suppress(OSError):
                self.dead[client] = client.dup()
                client.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
                server.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while True:
            client, _ = self.listener.accept()
            threading.Thread(target=self._connect, args=[client], daemon=True).start()

    def _connect(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self.target)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.links[client] = server
            last_request = bytearray()
            requests = threading.Thread(
                target=self._requests, args=[client, server, last_request], daemon=True
            )
            requests.start()
            with suppress(OSError):
                self._replies(server, client, last_request)
            del self.links[client]
            client.shutdown(socket.SHUT_RD if client in self.dead else socket.SHUT_RDWR)
            requests.join()

    def _requests(self, client: socket.socket, server: socket.socket, last_request: bytearray) -> None:
        with suppress(OSError):
            while request := client.recv(65536):
                self.flowing.wait()
                last_request[:] = request
                server.sendall(request)
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)

    def _replies(self, server: socket.socket, client: socket.socket, last_request: bytearray) -> None:
        while reply := server.recv(65536):
            self.flowing.wait()
            victim = self.victim
            if victim and RESERVED in reply and victim.encode() in last_request:
                self.victim = None
                return
            client.sendall(reply)
