"""Finding the files that paths, folders, globs, URLs and archives name."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from rayopt.data.formats.files import File, archive_names
from rayopt.data.formats.names import data_among, is_writers_marker, partitions_in
from rayopt.data.formats.urls import is_url
from rayopt.data.sources.lakehouse import apply_logs
from rayopt.data.sources.listing import Store, listed
from rayopt.errors import InputError, listing, redacted, suggestion


def located(path: str, base: Path) -> str:
    """A path in a workload is relative to the workload's own folder."""
    if "://" in path or base == Path.cwd():
        return path
    whole = os.path.join(base, os.path.expanduser(path))
    return whole if os.path.exists(whole) else whole.replace("\\", "/")


def unopened(path: str) -> File:
    """A file that only its own node can see."""
    return File(path if is_url(path) else os.path.abspath(path), redacted(path))


def _absent(pattern: str) -> InputError:
    if is_url(pattern):
        return InputError(f"{pattern} does not exist. Check the address.")
    if os.path.exists(pattern):
        return InputError(
            f"{pattern} is a pipe or a device, which actors cannot share. Save it to a file."
        )
    folder, name = os.path.split(pattern)
    hint = suggestion(name, os.listdir(folder or ".")) if os.path.isdir(folder or ".") else ""
    return InputError(
        f"{pattern} does not exist. {hint if hint.startswith('Did') else 'Check the path.'}"
    )


def _unzipped(file: File, skipped: list[str]) -> list[File]:
    """Each data file in a zip archive is a file of its own."""
    if file.name.endswith(".parquet") or file.size == 0:
        return [file]
    with file.guarded(), file.raw() as stream:
        names = archive_names(stream)
    if names is None:
        return [file]
    members, others = data_among(names)
    skipped += [f"{file}/{name}" for name in others]
    if not members:
        raise InputError(f"The archive {file} holds no data file.")
    return [
        replace(
            file,
            name=f"{file}/{name}" if len(members) > 1 else file.name,
            member=name,
            partitions=file.partitions + partitions_in(name.split("/")[:-1]),
        )
        for name in members
    ]


def _named_by(pattern: str, skipped: list[str]) -> list[File]:
    """Their `above` has every partition that the pattern itself spells out."""
    store = Store(pattern if is_url(pattern) else os.path.expanduser(pattern))
    with unopened(pattern).guarded():
        found = listed(store)
        if found is None:
            raise _absent(pattern)
        logged = apply_logs(store, found)
    skipped += map(store.shown, found.skipped)
    above = frozenset(key for key, _ in partitions_in(found.top.split("/")))
    files = []
    for path in found.in_order():
        file = store.file(path, found.files[path])
        own = dict(partitions_in(path.split("/")[:-1])) | dict(logged.get(path, ()))
        name = redacted(pattern) if path == store.path else file.name
        file = replace(file, name=name, partitions=tuple(own.items()), above=above)
        files += _unzipped(file, skipped)
    return files


def _require_distinct(files: Sequence[File]) -> None:
    real_folder = cache(os.path.realpath)

    def place(file: File) -> tuple[str, str | None]:
        folder, name = os.path.split(file.location)
        path = os.path.join(real_folder(folder), name)
        return os.path.realpath(path) if os.path.islink(path) else path, file.member

    places = [place(file) for file in files]
    counts = Counter(places)
    twice = {file.name for file, own in zip(files, places, strict=True) if counts[own] > 1}
    if twice:
        raise InputError(
            f"{listing(sorted(twice))} is given twice, which would count its rows twice."
        )


def _telling_apart(files: list[File]) -> list[File]:
    """A key=value that the user spelt out is a column only if it tells the files apart."""
    spelt = frozenset().union(*(file.above for file in files))
    tables = [dict(file.partitions) for file in files] if spelt else []
    varying = {
        key
        for key in spelt
        if all(key in own for own in tables) and len({own[key] for own in tables}) > 1
    }
    return [replace(file, above=file.above - varying) for file in files] if varying else files


def find_files(patterns: Sequence[str | os.PathLike[str]]) -> list[File]:
    """Every file that paths, folders, globs, URLs and zip archives name, in a natural order."""
    given = [os.fspath(each) for each in patterns]
    # A shell expands a star to the markers too.
    given = [each for each in given if not is_writers_marker(os.path.basename(each))] or given
    files: list[File] = []
    skipped: list[str] = []
    for pattern in given:
        before = len(skipped)
        own = _named_by(pattern, skipped)
        if not own and (len(given) == 1 or len(skipped) == before):
            passed = f" Passed over: {listing(skipped)}." if skipped else ""
            raise InputError(f"{pattern} has no data files. Check the path or the pattern.{passed}")
        files += own
    if given and not files:
        raise InputError(f"None of these is current in its Delta table: {listing(skipped)}.")
    _require_distinct(files)
    files = _telling_apart(files)
    if len(files) > 1:
        files = [replace(file, may_be_empty=True) for file in files]
    if skipped:
        remark = (
            f"These might be data, but were not read, being hidden, not named like the others, or "
            f"no longer current: {listing(skipped, 20)}. To read one, give its own path."
        )
        files[0] = replace(files[0], remarks=(remark,))
    return files
