"""URLs of pyarrow's file systems: their parts, and one client for each store."""

import re
import threading
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote, unquote

import pyarrow as pa

from rayopt.errors import InputError

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

# A query is settings. Any other question mark belongs to the path, where it is a wildcard.
_URL = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]+://[^/]*?)(/.*?)?(\?[A-Za-z_][\w.-]*=.*)?", re.DOTALL)
_CLIENTS: dict[tuple[str, str], tuple["FileSystem", str]] = {}  # each with its store's root path
_connecting = threading.Lock()


def is_url(path: str) -> bool:
    return _URL.fullmatch(path) is not None


class Url(NamedTuple):
    store: str  # the scheme and the host or bucket
    path: str  # unescaped
    query: str

    @classmethod
    def parse(cls, url: str) -> "Url":
        found = _URL.fullmatch(url)
        assert found is not None
        return cls(found[1], unquote(found[2] or "/"), found[3] or "")

    def at(self, path: str) -> str:
        """The URL of another path in the same store."""
        return f"{self.store}{quote(path, safe='/=')}{self.query}"


def client(url: Url) -> tuple["FileSystem", str]:
    """The store's file system, and what it puts before a URL's path, such as a bucket's name."""
    from pyarrow import fs

    key = url.store, url.query
    with _connecting:
        if key not in _CLIENTS:
            try:
                system, root = fs.FileSystem.from_uri(url.at("/"))
            except (pa.ArrowException, OSError, ValueError, ImportError) as error:
                raise InputError(
                    f"{url.at(url.path)} cannot be opened: {error}. Download it, and give its path."
                ) from None
            _CLIENTS[key] = system, root.rstrip("/")
    return _CLIENTS[key]


def file_system(location: str) -> tuple["FileSystem", str]:
    """For a URL or an absolute path: its file system, and its path there."""
    from pyarrow import fs

    if not is_url(location):
        return fs.LocalFileSystem(), location
    url = Url.parse(location)
    system, root = client(url)
    return system, root + url.path
