"""Finding the files that paths, folders, globs, URLs and archives name."""

import os
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from rayopt.data.formats.files import File, archive_names
from rayopt.data.formats.names import (
    data_among,
    is_partition,
    is_unfinished,
    is_writers_marker,
    natural_key,
    partitions_in,
)
from rayopt.data.formats.urls import is_url
from rayopt.data.sources.commits import reviewed
from rayopt.data.sources.listing import Archive, Found, Store, lineage, listed
from rayopt.data.sources.review import Review
from rayopt.errors import InputError, listing, redacted, suggestion


def located(path: str, base: Path) -> str:
    """Resolve a workload's path against the workload's folder."""
    if "://" in path or base == Path.cwd():
        return path
    whole = os.path.join(base, os.path.expanduser(path))
    return whole if os.path.exists(whole) else whole.replace("\\", "/")


def unopened(path: str) -> File:
    """Make a File without looking at it, since only the node that reads it may be able to."""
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


@dataclass
class _Unread:
    """What was not read."""

    skipped: list[str] = field(default_factory=list)  # for their names
    remarks: list[str] = field(default_factory=list)  # on what logs and markers rule out

    def explanation(self) -> str:
        """Sentences to follow a refusal."""
        skipped = [f"Passed over: {listing(self.skipped)}."] if self.skipped else []
        return "".join(f" {sentence}" for sentence in [*self.remarks, *skipped])


def _paths_to_read(found: Found, review: Review, unread: _Unread) -> list[str]:
    """The paths of a listing that its writers' logs and markers allow, in order."""
    whole = set(found.whole)
    for path in review.added:
        if not whole.isdisjoint(lineage(path)):
            found.files[path] = review.tree.size(path)
    unread.skipped += [
        review.tree.shown(path)
        for path in found.skipped
        if path not in found.files and review.settled.isdisjoint(lineage(path))
    ]
    return [path for path in sorted(found.files, key=natural_key) if path not in review.passed]


def _described(file: File, path: str, review: Review) -> File:
    """A file with its partitions, and with its table's columns if a log gives them."""
    logged = review.logged.get(path)
    if logged is None:
        return replace(file, partitions=file.partitions + partitions_in(path.split("/")[:-1]))
    # Below a table's root only the log counts: some writers do not escape a key in a folder's name.
    outside = file.partitions + partitions_in(logged.root.split("/"))
    spelt = {key for key, _ in logged.partitions if unquote(key) in file.above}
    return replace(
        file,
        partitions=tuple(dict(outside + logged.partitions).items()),
        above=file.above | spelt,
        declared=logged.columns,
    )


def _unzipped(file: File, unread: _Unread, alone: bool) -> list[File]:
    """The data files in a zip archive, or the file itself if it is not one.

    In a store, where a look is a download, only a file that is `alone` or named .zip gets one.
    """
    worth_a_look = file.remote is None or alone or file.name.lower().endswith(".zip")
    if file.name.endswith(".parquet") or file.size == 0 or not worth_a_look:
        return [file]
    with file.guarded(), file.raw() as stream:
        names = archive_names(stream)
        if names is None:
            return [file]
        archive = Archive(file, zipfile.ZipFile(stream))
        members, others = data_among(names)
        found = Found("/", dict.fromkeys(map(archive.path_of, members)), whole=["/"])
        found.skipped = list(map(archive.path_of, others))
        review = reviewed(archive, [found])
    unread.remarks += review.remarks()
    paths = _paths_to_read(found, review, unread)
    if not paths:
        raise InputError(f"The archive {file} holds no data file.{unread.explanation()}")
    files = [_described(archive.file(path), path, review) for path in paths]
    return files if len(files) > 1 else [replace(files[0], name=file.name)]


def _listing(store: Store) -> Found:
    with unopened(store.given).guarded():
        found = listed(store)
    if found is None:
        raise _absent(store.given)
    return found


def _reviews(listings: dict[Store, Found]) -> dict[object, Review]:
    """One review for each store's key, so that a log is read once for a shell's many paths."""
    groups: dict[object, list[Store]] = {}
    for store in listings:
        groups.setdefault(store.key, []).append(store)
    reviews = {}
    for key, (first, *others) in groups.items():
        for other in others:
            first.remember(other)
        with unopened(first.given).guarded():
            reviews[key] = reviewed(first, [listings[store] for store in (first, *others)])
    return reviews


def _files_of(store: Store, found: Found, review: Review, unread: _Unread) -> list[File]:
    """The files that count. Their `above` has every partition that the pattern spells out."""
    above = frozenset(key for key, _ in partitions_in(found.top.split("/")))
    files = []
    for path in _paths_to_read(found, review, unread):
        file = store.file(path, found.files[path])
        name = redacted(store.given) if path == store.path else file.name
        file = _described(replace(file, name=name, above=above), path, review)
        files += _unzipped(file, unread, alone=len(found.files) == 1)
    return files


def _may_give_nothing(found: Found) -> bool:
    """Whether one path among several may give nothing, as some that a shell expands do."""
    if found.files or found.skipped:
        return True
    is_folder = found.whole == [found.top]
    return is_folder and (is_partition(os.path.basename(found.top)) or is_unfinished(found.top))


def _require_distinct(files: Sequence[File]) -> None:
    real_folder = cache(os.path.realpath)

    def place(file: File) -> tuple[str, str | None]:
        folder, name = os.path.split(file.location)
        path = os.path.join(real_folder(folder), name)
        return os.path.realpath(path) if os.path.islink(path) else path, file.member

    places = [place(file) for file in files]
    counts = Counter(places)
    twice = {file.name for file, where in zip(files, places, strict=True) if counts[where] > 1}
    if twice:
        verb = "is" if len(twice) == 1 else "are"
        raise InputError(f"{listing(sorted(twice))} {verb} given twice, so rows would count twice.")


def _with_varying_keys(files: list[File]) -> list[File]:
    """Make a key=value in the user's own path a feature, if its value differs between files."""
    spelt = frozenset().union(*(file.above for file in files))
    by_file = [dict(file.partitions) for file in files] if spelt else []
    varying = {
        key
        for key in spelt
        if all(key in values for values in by_file) and len({values[key] for values in by_file}) > 1
    }
    return [replace(file, above=file.above - varying) for file in files] if varying else files


def find_files(patterns: Sequence[str | os.PathLike[str]]) -> list[File]:
    """Every file that paths, folders, globs, URLs and zip archives name, in a natural order."""
    given = [os.fspath(each) for each in patterns]
    # A shell expands a star to the markers too.
    given = [each for each in given if not is_writers_marker(os.path.basename(each))] or given
    listings = {store: _listing(store) for store in map(Store, given)}
    reviews = _reviews(listings)
    unread = _Unread(remarks=[remark for review in reviews.values() for remark in review.remarks()])
    files: list[File] = []
    for store, found in listings.items():
        listed_files = _files_of(store, found, reviews[store.key], unread)
        if not (listed_files or _may_give_nothing(found)):
            raise InputError(f"{store.given} has no data files. Check the path or the pattern.")
        files += listed_files
    if not files and unread.remarks and all(found.named for found in listings.values()):
        raise InputError(" ".join(unread.remarks))
    if given and not files:
        verb = "has" if len(given) == 1 else "have"
        advice = "" if unread.remarks else " Check the path or the pattern."
        raise InputError(f"{listing(given, 3)} {verb} no data files.{advice}{unread.explanation()}")
    _require_distinct(files)
    files = _with_varying_keys(files)
    if len(files) > 1:
        files = [replace(file, may_be_empty=True) for file in files]
    if unread.skipped:
        lone = len(unread.skipped) == 1
        this, was, it = ("This", "was", "it") if lone else ("These", "were", "one")
        unread.remarks.append(
            f"{this} might be data, but {was} not read, being hidden or not named like the others: "
            f"{listing(unread.skipped, 20)}. To read {it}, give its own path."
        )
    if unread.remarks:
        files[0] = replace(files[0], remarks=tuple(unread.remarks))
    return files
