"""Opening files through archives, compression and pyarrow's file systems."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, TypeVar, cast

import pyarrow as pa

from rayopt.data import limits
from rayopt.data.columns.batch import Header
from rayopt.data.formats.names import Partitions, data_among
from rayopt.data.formats.remote import Piece, RemoteObject, RemoteStream, expect
from rayopt.data.formats.urls import is_url
from rayopt.errors import InputError, RayoptError

T = TypeVar("T")
PARQUET_MAGIC = b"PAR1"
_FILES_AHEAD = 8  # that are fetched from a store while an earlier one is read
_FAILURES = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class File:
    location: str  # an absolute path, or a URL
    name: str  # as messages show it
    member: str | None = None  # within a zip archive
    partitions: Partitions = ()  # from its folders' names, or its table's log
    above: frozenset[str] = frozenset()  # partition keys that are features only on request
    may_be_empty: bool = False  # true of one part among others
    size: int | None = field(default=None, compare=False)  # as it was listed
    declared: Header | None = field(default=None, compare=False)  # by its table's log
    remarks: tuple[str, ...] = ()  # warnings about the whole listing, kept on its first file
    remote: RemoteObject | None = field(default=None, compare=False, repr=False)  # for a URL

    def __post_init__(self) -> None:
        if self.remote is None and is_url(self.location):
            object.__setattr__(self, "remote", RemoteObject(self.location, self.name))

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn errors from a damaged or absent file into an InputError that names it."""
        try:
            yield
        except RayoptError:
            raise
        except FileNotFoundError:
            raise InputError(
                f"{self} does not exist on the node that is to read it. Put it on storage that all "
                "nodes share, or pin its agent to the node that has it."
            ) from None
        except (*_FAILURES, RuntimeError) as error:  # zipfile raises the last for a password
            reason = getattr(error, "strerror", None) or f"{error}. It may be damaged or incomplete"
            raise InputError(f"{self} cannot be read: {reason}.") from None

    def raw(self) -> IO[bytes]:
        """Open the bytes as they are stored, without unpacking."""
        if self.remote is None:
            return open(self.location, "rb")
        return cast(IO[bytes], RemoteStream(self.remote))

    @property
    def stamp(self) -> tuple[int, int]:
        """The size as stored, and the time of the last change; in a store, as they were listed."""
        with self.guarded():
            if self.remote is not None:
                return self.remote.stamp
            status = os.stat(self.location)
            return status.st_size, status.st_mtime_ns

    def prefetch(self, only_small: bool = False) -> Piece | None:
        """Begin to fetch the file's head from its store. The result keeps that in memory."""
        if self.remote is None or self.size is None or (only_small and not self.remote.small):
            return None
        return self.remote.piece(*self.remote.head)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], bool]]:
        """The content, unpacked, and whether it was packed and so can only be read in order."""
        with self.guarded(), ExitStack() as stack:
            stream = raw = stack.enter_context(self.raw())
            packed = False
            names = [self.member] if self.member else archive_names(stream)
            if names is not None:
                members = data_among(names)[0]
                if len(members) != 1:
                    raise InputError(f"{self} holds {len(members)} data files; one is needed here.")
                stream, packed = stack.enter_context(zipfile.ZipFile(stream).open(members[0])), True
            if (decompressed := _decompressed(stream)) is not None:
                stream, packed = stack.enter_context(decompressed), True
            if packed:
                expect(raw, sys.maxsize)
            yield stream, packed

    def require_sane_size(self, unpacked: int, most: int | None = None) -> None:
        """Refuse a file that unpacks to far more than its stored size, or to more than `most`."""
        if unpacked <= limits.EXPANSION_FLOOR:
            return
        allowed = max(limits.EXPANSION_FLOOR, limits.MAX_EXPANSION * self.stamp[0])
        allowed = min(allowed, most or allowed)
        if unpacked > allowed:
            raise InputError(
                f"{self} unpacks to more than its limit of {allowed >> 20:,} MB. If it really is "
                "data, save it unpacked as CSV or Parquet."
            )

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content with random access; in memory if it was packed."""
        with self.open() as (stream, packed):
            if not packed:
                expect(stream, sys.maxsize)
                yield stream
                return
            content = io.BytesIO()
            while chunk := stream.read(1 << 24):
                content.write(chunk)
                self.require_sane_size(content.tell(), limits.MAX_IN_MEMORY_BYTES)
            content.seek(0)
            yield content


def fetching_ahead(items: Iterable[T], prefetch: Callable[[T], Piece | None]) -> Iterator[T]:
    """Yield each item, once `prefetch` has been called for it and for the next few."""
    waiting: deque[tuple[T, Piece | None]] = deque()
    for item in items:
        waiting.append((item, prefetch(item)))
        if len(waiting) > _FILES_AHEAD:
            yield waiting[0][0]
            waiting.popleft()
    yield from (item for item, _ in waiting)


def _decompressed(stream: IO[bytes]) -> IO[bytes] | pa.NativeFile | None:
    """A stream of the content, if the first bytes are those of a compressed file."""
    start = stream.read(8)
    stream.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(stream)
    if start.startswith(b"BZh") and start[4:7] == b"1AY":  # between them is the block size
        return bz2.open(stream)
    if start.startswith(b"\xfd7z"):
        return lzma.open(stream)
    if start.startswith(b"\x28\xb5\x2f"):
        return pa.CompressedInputStream(stream, "zstd")
    return None


def archive_names(stream: IO[bytes]) -> list[str] | None:
    """The files in a zip archive. None for anything else, workbooks and npz included."""
    start = stream.read(4)
    stream.seek(0)
    if start not in (b"PK\x03\x04", b"PK\x05\x06"):
        return None
    names = [name for name in zipfile.ZipFile(stream).namelist() if not name.endswith("/")]
    stream.seek(0)
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    if names and all(name.endswith(".npy") for name in names):
        return None
    return names
