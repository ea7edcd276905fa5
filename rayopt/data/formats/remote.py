"""Reading from an object store: in few requests, several at a time, and again after a failure.

A request costs tens of milliseconds whatever it asks for. So a small file is fetched whole, and a
large one in large pieces, ahead of its reader. The latest pieces are kept for the next reader.
"""

import io
import re
import threading
import time
import weakref
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import TypeAlias, TypeVar

import pyarrow as pa

from rayopt.data.formats.urls import file_system
from rayopt.errors import InputError, RayoptError

T = TypeVar("T")
Range: TypeAlias = tuple[int, int]  # a start and a stop, in bytes
Piece: TypeAlias = Future[bytes]

SMALL_BYTES = 4 << 20  # fetched whole, in about the time of two more requests
HEAD_BYTES = 512 << 10  # the first piece of a larger file: enough to judge its format and dialect
PIECE_BYTES = 8 << 20  # of any other piece, as Amazon advises
KEPT_BYTES = 128 << 20  # of pieces, in one process
_GAP_BYTES = 512 << 10  # that are quicker to fetch unwanted than to skip by one more request
_PIECES_AHEAD = 4  # of each reader; a store's connection gives a quarter of what a core parses
_AT_ONCE = 16  # requests of one process
_PAUSES = 0.25, 1.0, 4.0  # seconds before each further try; a client makes its own quick ones
# pyarrow gives every store's answer as a plain OSError, so a refusal is known by its words.
_REFUSAL = re.compile(
    r"ACCESS_DENIED|PERMISSION_DENIED|UNAUTHENTICATED|INVALID_ACCESS_KEY_ID|ExpiredToken"
    r"|SIGNATURE_DOES_NOT_MATCH|HTTP status 40[13]|Authorization\w*(Failure|Mismatch)"
    r"|401 Unauthorized|403 Forbidden"
)

requests = ThreadPoolExecutor(_AT_ONCE, "rayopt-fetch")


class Refused(InputError):
    """The store denies access, which no further try would change."""


def persistently(request: Callable[[], T], shown: str) -> T:
    """Make a request, and repeat it while the store fails. `shown` names what it asks for."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return request()
        except FileNotFoundError:
            raise
        except OSError as error:
            answer = str(error).rstrip(". ")
            if isinstance(error, PermissionError) or _REFUSAL.search(answer):
                raise Refused(
                    f"The store refuses access to {shown}. Check the credentials, on every node "
                    f"too, and that they may list and read it. Its answer: {answer}."
                ) from None
            if (pause := next(pauses, None)) is None:
                raise RayoptError(
                    f"The store failed {len(_PAUSES) + 1} times to serve {shown}. Check its "
                    f"address and its region, or try again later. Its last answer: {answer}."
                ) from None
        time.sleep(pause)


class _Kept:
    """The pieces that were last asked for, up to `KEPT_BYTES`."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # the garbage collector may call `drop` within it
        self._sizes: OrderedDict[Piece, int] = OrderedDict()
        self._total = 0

    def add(self, piece: Piece, size: int) -> None:
        with self.lock:
            self._total += size - self._sizes.pop(piece, 0)
            self._sizes[piece] = size
            while self._total > KEPT_BYTES:
                oldest = self._sizes.popitem(last=False)[1]
                self._total -= oldest

    def drop(self, pieces: Mapping[Range, Piece]) -> None:
        with self.lock:
            for piece in list(pieces.values()):
                self._total -= self._sizes.pop(piece, 0)


_kept = _Kept()


class RemoteObject:
    """An object as it was listed. Its pieces neither outlive this nor are pickled with it."""

    def __init__(self, location: str, shown: str, stamp: tuple[int, int] | None = None) -> None:
        self.location = location
        self._shown = shown
        self._stamp = stamp
        self._handle: pa.NativeFile | None = None  # opening one is a request
        self._opening = threading.Lock()
        self._pieces: weakref.WeakValueDictionary[Range, Piece] = weakref.WeakValueDictionary()
        weakref.finalize(self, _kept.drop, self._pieces)

    def __reduce__(self) -> tuple[object, ...]:
        return RemoteObject, (self.location, self._shown, self._stamp)

    @property
    def stamp(self) -> tuple[int, int]:
        """The size, and the time of the last change."""
        if self._stamp is None:
            system, path = file_system(self.location)
            info = persistently(lambda: system.get_file_info(path), self._shown)
            if not info.is_file:
                raise FileNotFoundError(path)
            self._stamp = info.size, info.mtime_ns
        return self._stamp

    @property
    def size(self) -> int:
        return self.stamp[0]

    @property
    def small(self) -> bool:
        return self.size <= SMALL_BYTES

    @property
    def head(self) -> Range:
        """The first piece, which is the whole of a small object."""
        return 0, self.size if self.small else HEAD_BYTES

    def _opened(self) -> pa.NativeFile:
        """Open the object, unless it is no longer the one that was listed or first opened."""
        system, path = file_system(self.location)
        handle = system.open_input_file(path)
        first = handle if self._handle is None else self._handle
        if handle.size() != self.size or _tag(handle) != _tag(first):
            raise InputError(
                f"{self._shown} was replaced while it was being read. Run again once its writer "
                "has finished."
            )
        return handle

    def _read(self, start: int, stop: int) -> bytes:
        with self._opening:
            handle = self._opened() if self._handle is None else self._handle
            # A file:// URL's would hold a descriptor, and costs nothing to open again.
            self._handle = None if self.location.startswith("file:") else handle
        content = handle.read_at(stop - start, start)
        if len(content) != stop - start:
            raise OSError(f"{len(content):,} of {stop - start:,} bytes came")
        return bytes(content)

    def fetch(self, start: int, stop: int) -> bytes:
        """Fetch these bytes at once, and do not keep them."""
        return persistently(lambda: self._read(start, stop), self._shown) if stop > start else b""

    def require_unchanged(self) -> None:
        persistently(self._opened, self._shown)

    def piece(self, start: int, stop: int) -> Piece:
        """Begin to fetch these bytes, unless they are here or on their way."""
        with _kept.lock:
            piece = self._pieces.get((start, stop))
            if piece is None or (piece.done() and piece.exception()):
                piece = self._pieces[start, stop] = requests.submit(self.fetch, start, stop)
            _kept.add(piece, stop - start)
        return piece

    def content_at_hand(self) -> bytes | None:
        """Return a small object's bytes, if that takes no request."""
        piece = self._pieces.get((0, self._stamp[0])) if self._stamp else None
        return piece.result() if piece and piece.done() and not piece.exception() else None

    def adopt(self, content: bytes) -> None:
        """Take a small object's bytes from another process, in place of fetching them."""
        if self.content_at_hand() is None:
            piece: Piece = Future()
            piece.set_result(content)
            self._pieces[0, len(content)] = piece
            _kept.add(piece, len(content))


def _tag(handle: pa.NativeFile) -> bytes | None:
    """Return the store's mark of an object's version, if it gives one."""
    marks = {name.lower(): value for name, value in handle.metadata().items()}
    return marks.get("etag")


def _in_pieces(wanted: Iterable[Range]) -> list[Range]:
    """Join ranges that lie close together, and cut the long ones."""
    joined: list[Range] = []
    for start, stop in sorted(wanted):
        if joined and start <= joined[-1][1] + _GAP_BYTES:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((start, stop))
    return [
        piece
        for start, stop in joined
        for piece in pairwise([*range(start, stop, PIECE_BYTES), stop])
    ]


class RemoteStream(io.BufferedIOBase):
    """An object, as a file that can be read anywhere. A read is whole, or it raises."""

    def __init__(self, source: RemoteObject) -> None:
        self._source = source
        self._position = 0
        self._ranges = [source.head, *_in_pieces([(source.head[1], source.size)])]
        self._until = 0  # pieces that start before this are fetched ahead
        self._window: dict[Range, Piece] = {}  # the piece in use, and those after it
        self._checked = source.small  # one request cannot mix two versions

    def expect(self, stop: int) -> None:
        """Say that reading will go on in order up to `stop`."""
        self._until = stop

    def expect_only(self, wanted: Iterable[Range]) -> None:
        """Say which bytes will be read, about in order. Any others are fetched as they are read."""
        if not self._source.small:
            self._ranges, self._until = _in_pieces(wanted), self._source.size
            self._checked = True  # a reader that goes by offsets cannot decode another version

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._source.size}
        if origins[whence] + offset < 0:
            raise OSError("it is too short")
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        end = self._source.size
        stop = end if size is None or size < 0 else min(self._position + size, end)
        chunks = []
        while self._position < stop:
            start, content = self._piece_at(self._position, stop)
            chunks.append(content[self._position - start : stop - start])
            self._position += len(chunks[-1])
        return b"".join(chunks)

    def _piece_at(self, position: int, stop: int) -> tuple[int, bytes]:
        """Return the start and the bytes of the piece that holds a position."""
        source = self._source
        k = bisect_right(self._ranges, position, key=lambda piece: piece[1])
        if k == len(self._ranges) or position < self._ranges[k][0]:
            return position, source.piece(position, stop).result()
        current, *following = self._ranges[k : k + 1 + _PIECES_AHEAD]
        if current != next(iter(self._window), None):
            # Many a reader wants no more than the head.
            until = 0 if current == source.head else self._until
            wanted = [current, *(piece for piece in following if piece[0] < until)]
            self._window = {piece: source.piece(*piece) for piece in wanted}
        content = self._window[current].result()
        if current[1] == source.size and not self._checked:
            source.require_unchanged()
            self._checked = True
        return current[0], content

    def close(self) -> None:
        self._window = {}
        super().close()


def expect(stream: object, stop: int) -> None:
    """Let a stream from an object store fetch ahead, up to `stop`."""
    if isinstance(stream, RemoteStream):
        stream.expect(stop)
