"""Listing folders and globs, alike on this machine, in an object store and in a zip archive."""

import fnmatch
import glob
import os
import posixpath
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from rayopt.data import limits
from rayopt.data.formats.files import PARQUET_MAGIC, File
from rayopt.data.formats.names import data_among, is_marker, is_partition
from rayopt.data.formats.remote import Refused, RemoteObject, persistently, requests
from rayopt.data.formats.urls import Url, client, is_url
from rayopt.errors import redacted

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo, FileSelector


def lineage(folder: str) -> Iterator[str]:
    """A folder, and then each one above it."""
    yield folder
    while (parent := posixpath.dirname(folder)) != folder:
        folder = parent
        yield folder


def within(folder: str, path: str) -> str:
    """What follows a folder in a path below it."""
    return path[len(folder) :].lstrip("/")


class Archive:
    """The files in a zip archive, with the methods of a `Store` that a writer's log needs."""

    def __init__(self, file: File, archive: zipfile.ZipFile) -> None:
        self._file = file
        self._archive = archive
        self._members = {self.path_of(info.filename): info for info in archive.infolist()}
        self._names: dict[str, set[str]] = defaultdict(set)
        for member in self._members:
            for path in lineage(member):
                folder, name = posixpath.split(path)
                if name:
                    self._names[folder].add(name)

    @staticmethod
    def path_of(member: str) -> str:
        return posixpath.normpath("/" + member.lstrip("/"))

    def shown(self, path: str) -> str:
        return f"{self._file}{path}".rstrip("/")

    def file(self, path: str) -> File:
        return replace(self._file, name=self.shown(path), member=self._members[path].filename)

    def size(self, path: str) -> int | None:
        return self._members[path].file_size if path in self._members else None

    def read(self, path: str) -> bytes:
        self._file.require_sane_size(self._members[path].file_size, limits.MAX_IN_MEMORY_BYTES)
        return self._archive.read(self._members[path])

    def names(self, folder: str) -> Collection[str]:
        return self._names.get(folder, ())

    def lists_cheaply(self, folder: str) -> bool:
        return True

    def holds(self, folder: str, name: str) -> bool:
        return name in self.names(folder)

    @contextmanager
    def reachable(self, folder: str, log: str) -> Iterator[str]:
        """Unpack the log alone, into a temporary folder."""
        inside = posixpath.join(folder, log, "")
        members = [info for path, info in self._members.items() if path.startswith(inside)]
        unpacked = sum(info.file_size for info in members)
        self._file.require_sane_size(unpacked, limits.MAX_IN_MEMORY_BYTES)
        with tempfile.TemporaryDirectory() as scratch:
            self._archive.extractall(scratch, members)
            yield scratch + folder


class Store:
    """The file system of one of the user's paths or URLs. Its paths are absolute, with slashes."""

    def __init__(self, given: str) -> None:
        from pyarrow import fs

        self.given = given
        given = given if is_url(given) else os.path.expanduser(given)
        self._url = Url.parse(given) if is_url(given) else None
        self._system, self._root = client(self._url) if self._url else (fs.LocalFileSystem(), "")
        self._relative = not (self._url or os.path.isabs(given))
        self._here = os.getcwd().replace(os.sep, "/") + "/"
        whole = self._url.path if self._url else os.path.abspath(given).replace(os.sep, "/")
        self.path = whole.rstrip("/") or "/"
        # Stores with one key show and reach a path alike, so one can stand for them all.
        self.key = (self._url.store, self._url.query) if self._url else self._relative
        self.distant = self._url is not None and not self._url.store.startswith("file:")
        self._listed: dict[str, set[str]] = {}  # the names in each folder that has been listed
        self._stamps: dict[str, tuple[int, int]] = {}  # of the files met under a URL

    def remember(self, other: "Store") -> None:
        """Take over what another store with the same key has listed."""
        self._listed |= other._listed
        self._stamps |= other._stamps

    def location(self, path: str) -> str:
        return self._url.at(path) if self._url else path

    def shown(self, path: str) -> str:
        if self._url:
            return redacted(self._url.store + path)
        return path.removeprefix(self._here) if self._relative else path

    def file(self, path: str, size: int | None = None) -> File:
        location, shown = self.location(path), self.shown(path)
        remote = RemoteObject(location, shown, self._stamps.get(path)) if self._url else None
        return File(location, shown, size=size, remote=remote)

    def _ask(self, about: "str | FileSelector", path: str) -> Any:
        if not self.distant:
            return self._system.get_file_info(about)
        return persistently(lambda: self._system.get_file_info(about), self.shown(path))

    def _note(self, path: str, info: "FileInfo") -> None:
        if self._url and info.is_file:
            self._stamps[path] = info.size, info.mtime_ns

    def info(self, path: str) -> "FileInfo":
        info = self._ask(self._root + path, path)
        self._note(path, info)
        return info

    def is_folder(self, path: str) -> bool:
        return bool(self.info(path).type.name == "Directory")

    def entries(self, folder: str, *, recursive: bool = False) -> dict[str, int | None]:
        """The size of each file, and None for each folder, by its path within `folder`."""
        from pyarrow import fs

        top = (self._root + folder).rstrip("/") + "/"
        entries = {}
        for entry in self._ask(fs.FileSelector(top, True, recursive), folder):
            if entry.is_file or entry.type == fs.FileType.Directory:
                name = entry.path[len(top) :].strip("/")
                entries[name] = entry.size if entry.is_file else None
                self._note(posixpath.join(folder, name), entry)
        listed: dict[str, set[str]] = {folder: set()}
        for name, size in entries.items():
            path = posixpath.join(folder, name)
            listed.setdefault(posixpath.dirname(path), set()).add(posixpath.basename(path))
            if recursive and size is None:
                listed.setdefault(path, set())
        self._listed |= listed
        return entries

    def size(self, path: str) -> int | None:
        """The size in bytes; None if there is no such file."""
        if path in self._stamps:
            return self._stamps[path][0]
        info = self.info(path)
        return info.size if info.is_file else None

    def read(self, path: str) -> bytes:
        file = self.file(path)
        with file.guarded(), file.raw() as stream:
            return bytes(stream.read())

    def names(self, folder: str) -> Collection[str]:
        """The files and folders in a folder; none if it may not be listed.

        A store that merely fails raises, since the folder may hold a log that rules files out.
        """
        if folder not in self._listed:
            try:
                self._listed[folder] = set(
                    self.entries(folder) if self._url else os.listdir(folder)
                )
            except (OSError, Refused):  # access may end at the data's own files
                self._listed[folder] = set()
        return self._listed[folder]

    def lists_cheaply(self, folder: str) -> bool:
        """Whether `names` needs no request to an object store."""
        return not self.distant or folder in self._listed

    def holds(self, folder: str, name: str) -> bool:
        """Whether a folder holds another of that name, told without listing it."""
        if self._listed.get(folder) and name not in self._listed[folder]:
            return False
        if self.distant:  # one request, where asking what a name is takes three
            return bool(self.names(posixpath.join(folder, name)))
        try:
            return self.is_folder(posixpath.join(folder, name))
        except OSError:  # access may end at the data's own folder
            return False

    def reachable(self, folder: str, log: str) -> AbstractContextManager[str]:
        """A path or URL at which another library finds the folder `log` of `folder`."""
        return nullcontext(self.location(folder))


Tree: TypeAlias = Store | Archive  # what a writer's log is read from


@dataclass
class Found:
    """The files that one path or glob names, with their sizes. `top` is its fixed folder."""

    top: str
    files: dict[str, int | None] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)  # what might be data, but was not taken
    folders: list[str] = field(default_factory=list)  # all those met below `top`
    whole: list[str] = field(default_factory=list)  # the folders that were taken with all they hold
    named: str | None = None  # the file, if the user named just that

    def add_folder(self, store: Store, folder: str) -> None:
        self.whole.append(folder)
        entries = store.entries(folder, recursive=True)
        inside = [name for name, size in entries.items() if size is not None]
        # rayopt's run folders may sit among the data, and their CSV files are not shards.
        runs = tuple(name.removesuffix("job.json") for name in inside if name.endswith("/job.json"))
        data, others = data_among([name for name in inside if not name.startswith(runs)])
        each = requests.map if store.distant else map
        for name, bare in zip(
            others, each(partial(_is_bare_parquet, store, folder), others), strict=True
        ):
            if bare:
                data.append(name)
            elif entries[name]:
                self.skipped.append(posixpath.join(folder, name))
        self.files |= {posixpath.join(folder, name): entries[name] for name in data}
        self.folders += [posixpath.join(folder, n) for n, size in entries.items() if size is None]

    def add_matches(self, store: Store, pattern: Sequence[str]) -> None:
        """Add what a glob matches. A folder counts if it is a partition, or if no file matches."""
        matches = dict(_matches(store, self.top, pattern))
        matches = {p: size for p, size in matches.items() if not is_marker(posixpath.basename(p))}
        self.files = {path: size for path, size in matches.items() if size is not None}
        only_folders = not self.files
        for folder in (path for path, size in matches.items() if size is None):
            name = posixpath.basename(folder)
            if is_partition(name) or (only_folders and not name.startswith("_")):
                self.add_folder(store, folder)
            elif pattern[-1] != "**" and "**" not in pattern[:-1]:
                self.skipped.append(folder + "/")


def _is_bare_parquet(store: Store, folder: str, name: str) -> bool:
    if "." in name.rpartition("/")[2] or not data_among([name])[0]:
        return False
    file = store.file(posixpath.join(folder, name))
    if file.remote is not None:
        return file.remote.fetch(0, min(len(PARQUET_MAGIC), file.remote.size)) == PARQUET_MAGIC
    with file.raw() as stream:
        return bool(stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC)


def _matches(store: Store, folder: str, pattern: Sequence[str]) -> Iterator[tuple[str, int | None]]:
    """Yield a glob's matches and sizes. As in a shell, * skips a leading dot and ** descends."""
    step, rest = pattern[0], pattern[1:]
    if step == "**" and rest:
        yield from _matches(store, folder, rest)
    for name, size in store.entries(folder).items():
        if (name.startswith(".") and not step.startswith(".")) or not fnmatch.fnmatch(name, step):
            continue
        path = posixpath.join(folder, name)
        if not rest:
            yield path, size
        if size is None and (rest or step == "**"):
            yield from _matches(store, path, pattern if step == "**" else rest)


def _literally(store: Store) -> Found | None:
    """The file or the folder of exactly the store's path."""
    found = Found(store.path)
    if store.distant and "." not in posixpath.basename(store.path):
        # It is most likely a folder, which one request both proves and lists.
        with suppress(Refused):
            found.add_folder(store, store.path)
            if store.names(store.path):
                return found
        found = Found(store.path)
    info = store.info(store.path)
    if info.is_file:
        return Found(posixpath.dirname(store.path), {store.path: info.size}, named=store.path)
    if info.type.name != "Directory":
        return None
    found.add_folder(store, store.path)
    return found


def listed(store: Store) -> Found | None:
    """What the store's path names. None if there is nothing of that name."""
    steps = store.path.split("/")
    wild = [k for k, step in enumerate(steps) if glob.has_magic(step)]
    # A star would match itself too, so a store is not asked for a name that has one.
    if not (store.distant and wild and "*" in steps[wild[0]]):
        if found := _literally(store):
            return found
        # The working directory's own name may hold brackets.
        wild = [k for k in wild if not store.is_folder("/".join(steps[: k + 1]))]
    if not wild:
        return None
    found = Found("/".join(steps[: wild[0]]) or "/")
    found.add_matches(store, steps[wild[0] :])
    return found
