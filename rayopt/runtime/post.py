"""Letters straight from actor to actor, for a live run. The driver never sees one.

Only the latest news matters, so nothing is queued. A letter that says what has *changed* goes out
if the way is free and the receiver has had every earlier one. Otherwise the post only notes that it
owes a letter. Once the way is free it asks for one with the *whole* of the news, which makes up for
all that were skipped, lost or overtaken.

Letters go over lines that are guarded as the driver's are (`line.py`). Where there is none, or one
breaks, they go by Ray calls. Those letters are always whole, so each may replace the one before.
"""

import contextlib
import math
import secrets
import select
import selectors
import socket
import struct
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from rayopt.runtime.line import Endpoint, Listener, dial
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.routes import CallRoute, LineRoute, Transit

# Before each letter: when it was sent, the sender's `Transit.least`, its series, whether whole.
_ENVELOPE = struct.Struct("<ddI?")
_CALLER = 4  # bytes in which a worker that has dialled gives its number
_TOKEN = 16  # bytes
_RECEIPTS = 8  # letters that are answered on a one-way link, to time the way back


class Letter(NamedTuple):
    sender: int  # a worker
    whole: bool
    content: bytes
    delay: float  # seconds from being sent to being read


class _Address(NamedTuple):
    worker: int
    endpoint: Endpoint | None
    token: bytes  # which a call must give, so that one left over from another run is ignored


@dataclass
class _Peer:
    worker: int
    listens: bool  # whether any of its agents hears one of ours
    token: bytes = b""
    line: LineRoute | None = None
    calls: CallRoute | None = None
    owed: bool = False
    receipts: int = 0
    latest: float = -math.inf  # when its newest letter was sent, by its own clock
    transit: Transit = field(default_factory=Transit)


def _by_worker(addresses: list[_Address | None]) -> dict[int, _Address]:
    return {address.worker: address for address in addresses if address}


def _joined(lists: list[list[tuple[int, int]]]) -> set[tuple[int, int]]:
    return {pair for pairs in lists for pair in pairs}


class Post:
    """One worker's letters. One thread at a time may use it, but any may `wake` or `deliver`."""

    def __init__(self, worker: int, host: str | None) -> None:
        """`host` is the node's address, or None if the worker may have no lines."""
        self.worker = worker
        self.bytes_sent = 0  # with their envelopes
        self.stop_user: Callable[[], None] = lambda: None  # stops the thread that uses the post
        self._host = host
        self._token = secrets.token_bytes(_TOKEN)
        self._peers: dict[int, _Peer] = {}
        self._connected = False
        self._series = 0
        self._compose: Callable[[int], bytes] = lambda worker: b""
        self._early: list[tuple[int, Letter]] = []  # of a series that has not yet begun here
        self._delivered: dict[int, bytes] = {}  # the latest letter by call from each worker
        self._selector = selectors.DefaultSelector()
        self._bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)
        self._selector.register(self._bell, selectors.EVENT_READ)

    def connect(self, team: Team) -> Rounds[None]:
        """Open a line to each worker that hosts a neighbour, as far as can be."""
        if self._connected:
            return
        links, others = team.links[0], len(team) - 1
        for worker in sorted({*links.exports, *links.imports}):
            self._peers[worker] = _Peer(worker, worker in links.exports)
        with contextlib.ExitStack() as stack:
            listener = None
            if self._host and any(worker > self.worker for worker in self._peers):
                with contextlib.suppress(OSError):
                    listener = Listener(self._host, backlog=len(self._peers))
                    stack.callback(listener.close)
            address = _Address(self.worker, listener.endpoint if listener else None, self._token)
            addresses = yield from team.gather([address, *[None] * others], _by_worker)
            dialled = yield from team.gather([self._dial(addresses), *[[]] * others], _joined)
            if listener:
                self._admit(listener, {caller for caller, to in dialled if to == self.worker})
        self._connected = True

    def _dial(self, addresses: Mapping[int, _Address]) -> list[tuple[int, int]]:
        """Call the workers before this one. Returns the pairs that were connected."""
        walled = set()  # hosts that could not be reached, and are not tried again
        for peer in self._peers.values():
            _, endpoint, peer.token = addresses[peer.worker]
            if not (self._host and endpoint and peer.worker < self.worker):
                continue
            name = self.worker.to_bytes(_CALLER)
            if endpoint.host not in walled and (connection := dial(endpoint, name)):
                self._attach(peer, connection)
            else:
                walled.add(endpoint.host)
        return [(self.worker, peer.worker) for peer in self._peers.values() if peer.line]

    def _admit(self, listener: Listener, callers: set[int]) -> None:
        """Take the callers' connections. One that is missed finds its line broken."""
        with contextlib.suppress(OSError):
            while callers:
                connection, name = listener.admit(_CALLER)
                callers.remove(caller := int.from_bytes(name))
                self._attach(self._peers[caller], connection)

    def _attach(self, peer: _Peer, connection: socket.socket) -> None:
        peer.line = LineRoute(connection)
        self._selector.register(connection, selectors.EVENT_READ, peer)

    def _detach(self, peer: _Peer) -> None:
        """Give up a line. What was under way on it may be lost."""
        if peer.line:
            self._selector.unregister(peer.line.socket)
            peer.line.socket.close()
            peer.line, peer.owed = None, True

    @property
    def lines(self) -> int:
        return sum(peer.line is not None for peer in self._peers.values())

    @property
    def stranded(self) -> list[int]:
        """The workers to which there is no way, until the driver has `introduce`d them."""
        peers = self._peers.values() if self._connected else ()
        return [peer.worker for peer in peers if not (peer.line or peer.calls)]

    def introduce(self, calls: Mapping[int, Callable[[bytes, int, bytes], Future[object]]]) -> None:
        """Take, for some workers, a function that calls their post's `deliver`."""
        for worker, call in calls.items():
            peer = self._peers[worker]
            ended = partial(self._call_ended, peer)
            peer.calls = CallRoute(partial(call, peer.token, self.worker), ended)
        self.wake()

    def _call_ended(self, peer: _Peer) -> None:
        if peer.owed:
            self.wake()

    def deliver(self, token: bytes, sender: int, letter: bytes) -> None:
        """Take a letter that came by a call, in place of any that is still unread."""
        if secrets.compare_digest(token, self._token):
            unread = self._delivered.get(sender)
            if unread is None or _ENVELOPE.unpack_from(unread) < _ENVELOPE.unpack_from(letter):
                self._delivered[sender] = letter
            self.wake()

    def wake(self) -> None:
        """End a wait in `receive`."""
        with contextlib.suppress(OSError):  # it is ringing already, or the post has closed
            self._bell_pull.send(b"\0")

    def begin(self, compose: Callable[[int], bytes]) -> None:
        """Start a new series of letters, as every worker must. Those of earlier ones are dropped.

        `compose(worker)` returns the whole of the news for a worker, with which the series opens.
        """
        self._series += 1
        self._compose = compose
        for peer in self._peers.values():
            peer.owed = True
            self._attend(peer)

    def send(self, worker: int, change: bytes) -> None:
        peer = self._peers[worker]
        if peer.line and peer.line.free and not peer.owed:
            self._dispatch(peer, peer.line, False, change)
        else:
            peer.owed = True
        self._attend(peer)

    def _dispatch(
        self, peer: _Peer, route: LineRoute | CallRoute, whole: bool, content: bytes
    ) -> None:
        envelope = _ENVELOPE.pack(time.monotonic(), peer.transit.least, self._series, whole)
        try:
            self.bytes_sent += route.send(envelope + content)
        except OSError:
            self._detach(peer)

    def _attend(self, peer: _Peer) -> None:
        """Send a whole letter, if one is owed and the way is free."""
        if peer.calls and peer.calls.failed():
            peer.owed = True
        route = peer.line or peer.calls
        if peer.owed and route and route.free:
            peer.owed = False
            self._dispatch(peer, route, True, self._compose(peer.worker) if peer.listens else b"")
        if peer.line:
            wanted = selectors.EVENT_READ | (0 if peer.line.free else selectors.EVENT_WRITE)
            self._selector.modify(peer.line.socket, wanted, peer)

    def receive(self, timeout: float) -> list[Letter]:
        """Return the letters that have come. With none, it waits for up to `timeout` seconds."""
        arrived: list[tuple[_Peer, bytes]] = []
        for key, _ in self._wait(timeout):
            if (peer := key.data) is None:
                self._bell.recv(1 << 12)
                continue
            try:
                peer.line.push()
                arrived += [(peer, letter) for letter in peer.line.read()]
            except OSError:
                self._detach(peer)
        while self._delivered:
            sender, letter = self._delivered.popitem()
            arrived.append((self._peers[sender], letter))
        opened = [*self._early, *filter(None, (self._open(*each) for each in arrived))]
        self._early = [(series, letter) for series, letter in opened if series > self._series]
        for peer in self._peers.values():
            if peer.owed or peer.calls or (peer.line and self._awaits_room(peer.line)):
                self._attend(peer)
        return [letter for series, letter in opened if series == self._series and letter.content]

    def _wait(self, timeout: float) -> list[tuple[selectors.SelectorKey, int]]:
        """Wait for the sockets. A selector would round up to a millisecond, which may be a tick."""
        if timeout <= 0:
            return self._selector.select(0)
        try:
            stirring = select.select([self._selector], [], [], timeout)[0]
        except (TypeError, ValueError):  # the selector has no descriptor that `select` can take
            return self._selector.select(timeout)
        return self._selector.select(0) if stirring else []

    def _awaits_room(self, line: LineRoute) -> bool:
        return bool(self._selector.get_key(line.socket).events & selectors.EVENT_WRITE)

    def _open(self, peer: _Peer, letter: bytes) -> tuple[int, Letter] | None:
        """Return a letter with its series, or None if a later one has overtaken it."""
        sent, their_least, series, whole = _ENVELOPE.unpack_from(letter)
        if sent < peer.latest:
            return None
        peer.latest = sent
        if not peer.listens and peer.receipts < _RECEIPTS:
            peer.receipts += 1
            peer.owed = True
        delay = peer.transit.delay(sent, time.monotonic(), their_least)
        return series, Letter(peer.worker, whole, letter[_ENVELOPE.size :], delay)

    def close(self) -> None:
        self.stop_user()
        for peer in self._peers.values():
            self._detach(peer)
        self._peers = {}
        self._selector.close()
        self._bell.close()
        self._bell_pull.close()
