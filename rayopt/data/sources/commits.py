"""Deciding which of the files that were found count, by whatever their writer left beside them.

A table's log lies at its root, which may be above or below what the user named. So every folder
on the way is looked at, once, however many paths lead through it.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from rayopt.data.formats.names import is_hidden, is_partition, is_unfinished
from rayopt.data.sources import lakehouse, manifests
from rayopt.data.sources.listing import Found, Tree, lineage, within
from rayopt.data.sources.review import Reason, Review

_ABOVE = 2  # plain folders, such as data/, that may lie between a table's root and its partitions
_LOGS = {lakehouse.DELTA_LOG, manifests.STREAM_LOG}
_HADOOP_STAGING = "_temporary"  # holds a numbered folder for each attempt at a job
# How Spark, Hive, Redshift and Athena name data. Only for these is a remote folder listed.
_GENERATED = re.compile(r"part-.*|\d{3}.*|.*\d{4}_part_\d.*|.*\d{3}(\.\D.*)?")


def _up_to_root(folder: str, plain: int) -> Iterator[str]:
    """A folder and those above it, passing any partitions and `plain` other folders."""
    for above in lineage(folder):
        yield above
        if not is_partition(posixpath.basename(above)):
            plain -= 1
        if plain < 0:
            return


def _possible_roots(found: Found) -> set[str]:
    roots = set(_up_to_root(found.top, _ABOVE))
    visible = (path for path in found.folders if not is_hidden(within(found.top, path) + "/"))
    for folder in {*map(posixpath.dirname, found.files), *found.whole, *visible}:
        roots.update(above for above in lineage(folder) if len(above) > len(found.top))
    return roots


def _by_folder(paths: Iterable[str]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """For each folder: all the files below it, and those with only partitions between."""
    siblings = defaultdict(list)
    for path in sorted(paths):
        siblings[posixpath.dirname(path)].append(path)
    below: dict[str, list[str]] = defaultdict(list)
    parts: dict[str, list[str]] = defaultdict(list)
    for parent, files in siblings.items():
        for folder in lineage(parent):
            below[folder] += files
        for folder in _up_to_root(parent, 0):
            parts[folder] += files
    return below, parts


def _pass_over_unfinished(review: Review, listings: Sequence[Found]) -> None:
    """Leave out files that are still being written, unless the user named nothing else."""
    unfinished = set(filter(is_unfinished, review.files))
    if not unfinished:
        return
    spelt_out = unfinished == review.files and all(
        is_unfinished(found.top) or found.files.keys() <= review.named for found in listings
    )
    if spelt_out:
        review.doubts.append(
            f"{review.tree.shown(min(unfinished))} was read as asked, but its path is that of a "
            "write that has not finished. Its rows may be incomplete, or never have been "
            "committed. For those that were, give the job's output folder once it has ended."
        )
    else:
        causes = "its writer has not finished", "their writer has not finished"
        review.pass_over(unfinished, Reason(*causes, way_out="give its path alone"))


def _check_hadoop_job(review: Review, folder: str) -> None:
    """Warn of an unfinished job, whose finished tasks may have moved their files into place."""
    tree = review.tree
    staging = posixpath.join(folder, _HADOOP_STAGING)
    if tree.holds(folder, _HADOOP_STAGING) and any(map(str.isdigit, tree.names(staging))):
        review.doubts.append(
            f"A job that writes to {tree.shown(folder)} is running or has failed, so the files "
            f"there may hold only some of its rows. If they are complete, delete {_HADOOP_STAGING}."
        )


def _worth_listing(tree: Tree, folder: str, files: Sequence[str]) -> bool:
    """Whether to look beside the files for what their writer left."""
    names = map(posixpath.basename, files)
    return tree.lists_cheaply(folder) or any(map(_GENERATED.fullmatch, names))


def _apply_markers(review: Review, folder: str, files: Sequence[str]) -> None:
    """Heed what lies beside the files, which takes a listing of their folder to find."""
    if _worth_listing(review.tree, folder, files):
        lakehouse.check_hive_originals(review, folder, files)
        manifests.apply_commit_markers(review, folder, files)
        manifests.apply_redshift_manifests(review, folder, files)
        manifests.check_athena_manifests(review, folder, files)
        _check_hadoop_job(review, folder)


def reviewed(tree: Tree, listings: Sequence[Found]) -> Review:
    """Say which of the listed files count, or refuse where their folders cannot tell."""
    review = Review(
        tree,
        files={path for found in listings for path in found.files},
        whole={folder for found in listings for folder in found.whole},
        named={found.named for found in listings if found.named},
    )
    review.pass_over((path for path in review.files if _LOGS & set(path.split("/"))), None)
    _pass_over_unfinished(review, listings)
    lakehouse.refuse_ducklake(review)
    below, parts = _by_folder(review.files - review.passed.keys())
    for folder, files in parts.items():
        if not tree.lists_cheaply(folder) and _worth_listing(tree, folder, files):
            tree.names(folder)  # the markers need it, and it saves a request for each kind of log
    for root in sorted({root for found in listings for root in _possible_roots(found)}):
        whole = review.is_asked_for(root)
        if not (whole or below[root]):
            continue
        lakehouse.refuse_other_logs(review, root, below[root])
        if tree.holds(root, lakehouse.DELTA_LOG):
            lakehouse.apply_delta_log(review, root, below[root])
        # A table that was converted to Delta keeps its old markers, which no longer hold.
        if not review.settled.isdisjoint(lineage(root)):
            continue
        lakehouse.check_hive_folder(review, root)
        files = below[root] if whole else parts[root]
        may_be_streamed = whole or (files and _worth_listing(tree, root, files))
        if may_be_streamed and tree.holds(root, manifests.STREAM_LOG):
            manifests.apply_stream_log(review, root, files)
    for folder, files in sorted(parts.items()):
        left = [path for path in files if path not in review.passed and path not in review.logged]
        if left:
            _apply_markers(review, folder, left)
    return review
