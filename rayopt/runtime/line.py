"""A direct line from the driver to an actor, for the length of one run.

A Ray call costs about a millisecond of processor time, ten times what a round's arithmetic often
does, so rounds go over a plain connection instead. The actor listens on its node's own address
until the driver has connected, and takes only a caller that knows the secret it sent through Ray.
A line is not encrypted, so there is none under Ray's TLS. Then, and where a firewall is in the
way, rounds go through Ray calls.
"""

import contextlib
import hmac
import os
import secrets
import socket
from collections.abc import Callable
from typing import NamedTuple

_HEADER = 8  # bytes that give a message's length
_SECRET = 32  # bytes
_PATIENCE = 2.0  # seconds for a connection to be made, or for a caller to give the secret
_STRANGERS = 128  # callers who can wait to be turned away without crowding out those expected


class Endpoint(NamedTuple):
    host: str
    port: int
    secret: bytes


def allowed() -> bool:
    """Whether this process's environment allows a line. Both ends must."""
    secured = os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")
    return not secured and os.environ.get("RAYOPT_DIRECT_LINES", "1").lower() not in ("0", "false")


def _never() -> None:
    pass


def dial(endpoint: Endpoint, name: bytes = b"") -> socket.socket | None:
    """Connect to a listener and give it the secret, or return None if it cannot be reached."""
    try:
        connection = socket.create_connection((endpoint.host, endpoint.port), _PATIENCE)
        connection.sendall(endpoint.secret + name)
    except OSError:
        return None
    return connection


class Line:
    """Whole messages over a socket. `waiting` is called whenever the socket's timeout passes."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @classmethod
    def to(cls, endpoint: Endpoint, timeout: float) -> "Line | None":
        """Connect to a listener, or return None if it cannot be reached."""
        connection = dial(endpoint)
        if connection is None:
            return None
        connection.settimeout(timeout)
        return cls(connection)

    def send(self, message: bytes, waiting: Callable[[], None] = _never) -> None:
        rest = memoryview(len(message).to_bytes(_HEADER) + message)
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
            except TimeoutError:
                waiting()

    def _some(self, most: int, waiting: Callable[[], None]) -> bytes:
        while True:
            try:
                if piece := self._socket.recv(most):
                    return piece
            except TimeoutError:
                waiting()
            else:
                raise ConnectionError("The other end has closed the line.")

    def receive(self, waiting: Callable[[], None] = _never) -> bytes:
        """Return the next message. The ends take turns, so no other can follow it yet."""
        first = self._some(1 << 16, waiting)
        while len(first) < _HEADER:
            first += self._some(1 << 16, waiting)
        pieces = [first[_HEADER:]]
        missing = int.from_bytes(first[:_HEADER]) - len(pieces[0])
        while missing > 0:
            pieces.append(self._some(min(missing, 1 << 22), waiting))
            missing -= len(pieces[-1])
        return b"".join(pieces)

    def close(self) -> None:
        self._socket.close()


class Listener:
    def __init__(self, host: str, backlog: int = 1) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.create_server((host, 0), family=family, backlog=backlog + _STRANGERS)
        self.endpoint = Endpoint(host, self._socket.getsockname()[1], secrets.token_bytes(_SECRET))

    def admit(
        self, name_size: int = 0, timeout: float | None = _PATIENCE
    ) -> tuple[socket.socket, bytes]:
        """Return the next caller who knows the secret, and the name that it gave after that."""
        self._socket.settimeout(timeout)
        while True:
            connection = self._socket.accept()[0]
            with contextlib.suppress(OSError):
                connection.settimeout(_PATIENCE)
                given = connection.recv(_SECRET + name_size)
                secret, name = given[:_SECRET], given[_SECRET:]
                if hmac.compare_digest(secret, self.endpoint.secret) and len(name) == name_size:
                    connection.settimeout(None)
                    return connection, name
            connection.close()

    def serve(self, answer: Callable[[bytes], bytes]) -> None:
        """Answer the driver's messages until it hangs up."""
        with self._socket:
            connection, _ = self.admit(timeout=None)
        with connection, contextlib.suppress(ConnectionError):
            line = Line(connection)
            while True:
                line.send(answer(line.receive()))

    def close(self) -> None:
        self._socket.close()
