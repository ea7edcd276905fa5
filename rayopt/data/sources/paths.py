"""Finding the files that paths, folders, globs, URLs and archives name."""

import fnmatch
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from rayopt.data.formats.files import (
    File,
    archive_members,
    data_among,
    file_system,
    is_url,
    natural,
)
from rayopt.errors import InputError, listing, suggestion


def located(path: str, base: Path) -> str:
    """A path in a workload is relative to the workload's own folder."""
    if "://" in path or base == Path.cwd():
        return path
    whole = os.path.join(base, os.path.expanduser(path))
    return whole if os.path.exists(whole) else whole.replace("\\", "/")


def _local(pattern: str) -> list[str]:
    path = os.path.expanduser(pattern)
    if os.path.isdir(path):
        below = glob.glob("**", root_dir=path, recursive=True)
        inside = [
            name.replace(os.sep, "/") for name in below if os.path.isfile(os.path.join(path, name))
        ]
        # Our own run folders may sit among the data, and their CSV files are not shards.
        runs = tuple(name.removesuffix("job.json") for name in inside if name.endswith("/job.json"))
        return [os.path.join(path, n) for n in data_among(inside) if not n.startswith(runs)]
    if os.path.isfile(path):
        return [path]
    if os.path.exists(path):
        raise InputError(
            f"{pattern} is a pipe or a device, which actors cannot share. Save it to a file."
        )
    if glob.has_magic(path):
        return sorted(filter(os.path.isfile, glob.glob(path, recursive=True)), key=natural)
    folder, name = os.path.split(path)
    hint = suggestion(name, os.listdir(folder or ".")) if os.path.isdir(folder or ".") else ""
    raise InputError(
        f"{pattern} does not exist. {hint if hint.startswith('Did') else 'Check the path.'}"
    )


def _remote(url: str) -> list[str]:
    from pyarrow import fs

    base = re.sub(r"/[^/]*[*\[].*", "", url)
    system, path = file_system(base)
    info = system.get_file_info(path)
    if info.is_file:
        return [url]
    if info.type == fs.FileType.NotFound:
        raise InputError(f"{url} does not exist. Check the address.")
    found = system.get_file_info(fs.FileSelector(path, recursive=True))
    inside = [entry.path[len(path) :].lstrip("/") for entry in found if entry.is_file]
    names = data_among(inside) if base == url else fnmatch.filter(inside, url[len(base) + 1 :])
    root, mark, query = base.partition("?")
    return [f"{root.rstrip('/')}/{name}{mark}{query}" for name in sorted(names, key=natural)]


def unopened(path: str) -> File:
    """A file that only its own node can see."""
    return File(path if is_url(path) else os.path.abspath(path), path)


def find_files(patterns: Sequence[str | os.PathLike[str]]) -> list[File]:
    """Every file that paths, folders, globs, URLs and zip archives name, in a natural order."""
    files = []
    for pattern in [os.fspath(each) for each in patterns]:
        with unopened(pattern).guarded():
            paths = _remote(pattern) if is_url(pattern) else _local(pattern)
        if not paths:
            raise InputError(f"{pattern} has no data files. Check the path or the pattern.")
        for file in map(unopened, paths):
            with file.guarded(), file.raw() as stream:
                members = archive_members(stream)
            if members == []:
                raise InputError(f"The archive {file} holds no data file.")
            several = members is not None and len(members) > 1
            inside = [File(file.location, f"{file}/{name}", name) for name in members or []]
            files += inside if several else [file]
    places = [(os.path.realpath(file.location), file.member) for file in files]
    if len(set(places)) < len(places):
        twice = {
            file.name for file, place in zip(files, places, strict=True) if places.count(place) > 1
        }
        raise InputError(
            f"{listing(sorted(twice))} is given twice, which would count its rows twice."
        )
    return files
