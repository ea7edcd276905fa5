"""Keeping arrays in memory as far as an allowance goes, and the rest in temporary files.

The files never have a name, or lose it at once, so none is left however the process ends.
"""

import os
import pickle
import socket
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from io import FileIO
from itertools import takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import psutil

from rayopt.errors import RayoptError
from rayopt.numerics.arrays import Array

Item = TypeVar("Item")
_ON_DISK = "/var/tmp"  # by the Filesystem Hierarchy Standard, since it outlasts a reboot


@cache
def is_in_memory(folder: str) -> bool:
    """Whether the folder's file system is itself held in memory, as /tmp often is."""
    path = Path(folder).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype in ("tmpfs", "ramfs")


def spill_folder() -> str:
    """Return TMPDIR; without it the system's temporary folder, or one on disk if that is not."""
    folder = os.environ.get("TMPDIR")
    if folder:
        return folder
    folder = tempfile.gettempdir()
    if is_in_memory(folder) and os.access(_ON_DISK, os.W_OK) and not is_in_memory(_ON_DISK):
        return _ON_DISK
    return folder


class _SpillFile:
    """A private file that is only appended to, and whose space is freed with this object."""

    def __init__(self) -> None:
        self._folder = spill_folder()
        self._end = 0
        with self._explained():
            self._file: FileIO = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RayoptError(
                f"The rows that do not fit in memory cannot be kept in {self._folder} on "
                f"{socket.gethostname()}: {error.strerror or error}. Free some space there, set "
                "TMPDIR to a folder on a larger disk, or raise --memory."
            ) from None

    def append(self, buffers: Sequence[memoryview]) -> int:
        """Write the buffers end to end, and return where the first begins."""
        start = self._end
        with self._explained():
            self._file.seek(start)
            for left in buffers:
                while len(left):
                    left = left[self._file.write(left) :]
            self._end = self._file.tell()
        return start

    def read(self, start: int, sizes: Sequence[int]) -> list[Array]:
        """Read buffers back. They are copied, as mapped pages would count as resident."""
        buffers = [np.empty(size, np.uint8) for size in sizes]
        with self._explained():
            self._file.seek(start)
            for left in (buffer.data for buffer in buffers):
                while len(left):
                    count = self._file.readinto(left)
                    if not count:
                        raise OSError("their file has been cut short")
                    left = left[count:]
        return buffers


def _taken_apart(item: object) -> tuple[bytes, list[memoryview]]:
    """Return an item's pickle without its arrays' contents, and those, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return outline, [buffer.raw() for buffer in buffers]


def bytes_of(item: object) -> int:
    """Return the size of all the contiguous arrays in an item."""
    return sum(map(len, _taken_apart(item)[1]))


@dataclass
class _Slot(Generic[Item]):
    item: Item | None  # while it is in memory
    nbytes: int
    # Once it is in the file. The pickle stays here, so only numbers are ever read from disk.
    outline: bytes = b""
    start: int = 0
    sizes: Sequence[int] = ()


class Allowance:
    """The bytes that one agent's shelves may hold in memory, all together.

    A newer shelf has the first claim, since it holds the rows that a solver has picked out to work
    on. Within a shelf the first items keep their places: passes are cyclic, so putting out the
    least recently used would put out each just before its turn.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.has_spilled = False
        self.lock = threading.RLock()
        self._reserved = 0
        self._shelves: list[weakref.ref[Shelf[Any]]] = []  # the oldest first

    def _living(self) -> list["Shelf[Any]"]:
        return [shelf for reference in self._shelves if (shelf := reference()) is not None]

    def add(self, shelf: "Shelf[Any]") -> None:
        with self.lock:
            self._shelves = list(map(weakref.ref, [*self._living(), shelf]))

    @property
    def free(self) -> int:
        return self.limit - self._reserved - sum(shelf.held for shelf in self._living())

    def reserve(self, size: int) -> None:
        """Set `size` more bytes aside, for something that cannot be spilled."""
        with self.lock:
            self._reserved += size
            self._clear(self._living(), 0)

    def admits(self, size: int, claimant: "Shelf[Any]") -> bool:
        """Make room for `size` bytes at the cost of older shelves, if that can be done."""
        older = list(takewhile(lambda shelf: shelf is not claimant, self._living()))
        if size > self.free + sum(shelf.held for shelf in older):
            return False
        self._clear(older, size)
        return True

    def _clear(self, shelves: Sequence["Shelf[Any]"], size: int) -> None:
        for shelf in shelves:
            shelf.give_up(size - self.free)


class Shelf(Generic[Item]):
    """A list of items that are made of arrays. Each comes back as it was put, bit for bit."""

    def __init__(self, allowance: Allowance) -> None:
        self.allowance = allowance
        self.held = 0  # bytes in memory
        self._slots: list[_Slot[Item]] = []
        self._file: _SpillFile | None = None
        self._last: tuple[int, Item] | None = None  # read from the file, and often wanted again
        allowance.add(self)

    def __len__(self) -> int:
        return len(self._slots)

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(len(self)))

    def append(self, item: Item) -> None:
        slot = _Slot(item, bytes_of(item))
        with self.allowance.lock:
            if self.allowance.admits(slot.nbytes, self):
                self.held += slot.nbytes
            else:
                self._put_out(slot)
            self._slots.append(slot)

    def __getitem__(self, index: int) -> Item:
        with self.allowance.lock:
            slot = self._slots[index]
            if slot.item is not None:
                return slot.item
            if self._last is not None and self._last[0] == index:
                return self._last[1]
            assert self._file is not None
            self._last = None  # first, so that its memory serves again
            admitted = self.allowance.admits(slot.nbytes, self)
            item: Item = pickle.loads(slot.outline, buffers=self._file.read(slot.start, slot.sizes))
            if admitted:
                slot.item = item
                self.held += slot.nbytes
            else:
                self._last = index, item
            return item

    def drain(self) -> Iterator[Item]:
        """Yield the items for the last time, letting go of each."""
        for index, slot in enumerate(self._slots):
            item = self[index]
            self.held -= 0 if slot.item is None else slot.nbytes
            slot.item = None
            yield item
        self._slots, self._file, self._last = [], None, None

    def give_up(self, size: int) -> None:
        """Put items out of memory, from the last, until `size` bytes are freed or none is left."""
        goal = self.held - size
        for slot in reversed(self._slots):
            if self.held <= max(goal, 0):
                return
            if slot.item is not None:
                self._put_out(slot)
                self.held -= slot.nbytes

    def _put_out(self, slot: _Slot[Item]) -> None:
        if not slot.outline:
            outline, buffers = _taken_apart(slot.item)
            self._file = self._file or _SpillFile()
            slot.start = self._file.append(buffers)
            slot.outline, slot.sizes = outline, list(map(len, buffers))
            self.allowance.has_spilled = True
        slot.item = None
