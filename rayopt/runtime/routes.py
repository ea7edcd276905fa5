"""The two ways from one actor to another, and how long a letter takes on them.

Neither way ever blocks, and neither queues: each has room for one letter under way, and `free` says
whether that has left.
"""

import math
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeAlias

_LENGTH = 4  # bytes that give a letter's length
_BUFFER = 1 << 16  # bytes for the kernel at each end, which would otherwise grow to megabytes
_RETRY = 0.25  # seconds after a call has failed
_DRIFT = 1e-4  # the share by which two nodes' clocks may differ in rate

Call: TypeAlias = Callable[[bytes], "Future[object]"]  # hands a letter to one actor, through Ray


class LineRoute:
    """A connection that carries letters both ways, in order. It raises `OSError` once broken."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for direction in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            connection.setsockopt(socket.SOL_SOCKET, direction, _BUFFER)
        self._unsent = memoryview(b"")
        self._received = bytearray()

    @property
    def free(self) -> bool:
        return not self._unsent

    def send(self, letter: bytes) -> int:
        """Begin to send a letter, and return its size on the line."""
        self._unsent = memoryview(len(letter).to_bytes(_LENGTH) + letter)
        self.push()
        return _LENGTH + len(letter)

    def push(self) -> None:
        """Write as much of the letter under way as the kernel takes."""
        try:
            while self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent) :]
        except BlockingIOError:
            pass

    def read(self) -> list[bytes]:
        """Return the letters that have arrived in full."""
        try:
            piece = self.socket.recv(2 * _BUFFER)
        except BlockingIOError:
            return []
        if not piece:
            raise ConnectionError("The other end has closed the line.")
        received, letters = self._received, []
        received += piece
        while len(received) >= (end := _LENGTH + int.from_bytes(received[:_LENGTH])):
            letters.append(bytes(received[_LENGTH:end]))
            del received[:end]
        return letters


class CallRoute:
    """Ray calls to one actor, one at a time. `ended` is called from another thread after each."""

    def __init__(self, call: Call, ended: Callable[[], None]) -> None:
        self._call = call
        self._ended = ended
        self._latest: Future[object] | None = None
        self._not_before = 0.0

    @property
    def free(self) -> bool:
        idle = self._latest is None or self._latest.done()
        return idle and time.monotonic() >= self._not_before

    def send(self, letter: bytes) -> int:
        self._latest = self._call(letter)
        self._latest.add_done_callback(lambda _: self._ended())
        return len(letter)

    def failed(self) -> bool:
        """Whether the last letter may have been lost. Each loss is told once."""
        if not (self._latest and self._latest.done() and self._latest.exception()):
            return False
        self._latest, self._not_before = None, time.monotonic() + _RETRY
        return True


class Transit:
    """Times the letters from one actor, whose clock may show any other time than ours.

    A letter's apparent delay includes the offset between the clocks. The least one so far is that
    offset plus the way itself. Each end tells the other its least, and in their sum, a round trip,
    the offset cancels. As in NTP, the two directions are taken to be equally long.
    """

    def __init__(self) -> None:
        self.least = math.inf
        self._round_trip = math.inf
        self._latest = 0.0

    def delay(self, sent: float, received: float, their_least: float) -> float:
        apparent = received - sent
        self.least = min(apparent, self.least + _DRIFT * (received - self._latest))
        self._latest = received
        self._round_trip = min(self._round_trip, max(self.least + their_least, 0.0))
        one_way = self._round_trip / 2 if self._round_trip < math.inf else 0.0
        return apparent - self.least + one_way
