"""Table formats, whose folders may hold deleted rows.

A Delta table is read through its log. Hudi, Iceberg, Paimon, DuckLake and transactional Hive
tables are recognised so that they can be refused.
"""

import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa

from rayopt.data.columns.batch import Header
from rayopt.data.columns.cells import is_readable
from rayopt.data.columns.vectors import is_vector
from rayopt.data.formats.detect import open_table
from rayopt.data.formats.files import File
from rayopt.data.formats.names import is_hidden
from rayopt.data.formats.remote import persistently
from rayopt.data.formats.table import make_header
from rayopt.data.formats.urls import is_url
from rayopt.data.options import ReadOptions
from rayopt.data.sources.listing import Tree
from rayopt.data.sources.review import EXPORT, Logged, Reason, Review
from rayopt.errors import InputError, listing

DELTA_LOG = "_delta_log"
# Delta's reader features under which each live file still holds exactly its rows, by their names.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
# How deltalake tells of a store's failure or refusal, and how it sets out a chain of causes.
_STORE_ERROR = re.compile(r"Generic (S3|GCS|MicrosoftAzure) error|Error performing \w+ http")
_DECORATION = re.compile(r"\x1b\[\d*m|↳")
_QUICK_TRIES = 3  # of each request, by deltalake itself; its default of 10 can take minutes
# A Hive transaction's folder: the write ids, then a statement's, then a compaction's.
_HIVE_FOLDER = re.compile(r"(?:base|(?:delete_)?delta_\d+)_(-?\d+)(?:_\d+)?(?:_v\d+)?")
_HIVE_ID_DIGITS = 7  # with more or fewer, as in base_2024, the files must be Hive's too
_HIVE_FILE = re.compile(r"bucket_\d{5}.*|\d{6}_\d+(_copy_\d+)?(\..*)?")
_COMPACTED = "_metadata_acid"  # in a base that a compaction wrote, from committed rows alone
_HIVE_MARKERS = ("_orc_acid_version", _COMPACTED)
# DuckLake's catalog is a database that may be anywhere, so only its files' names give it away.
_DUCKLAKE_FILE = re.compile(r"ducklake-[\da-f]{8}-[\da-f-]{27}(-delete)?\.parquet")
# The end of each of Hudi's names: a write's token and its time. It decides if a store is asked.
_HUDI_FILE = re.compile(r"_[\d-]+_\d+\.\w+$|\.log\.\d[^/]*$")
_PAIMON_SCHEMA = re.compile(r"schema-\d+")


def _for_deltalake(url: str, shown: str) -> tuple[str, dict[str, str]]:
    """Split one of pyarrow's URLs into a bare one, and its settings in deltalake's words."""
    parts = urlsplit(url)
    bare = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    given = dict(parse_qsl(parts.query))
    if parts.scheme == "file":
        return bare, {}
    known = {"region", "scheme", "endpoint_override"} if parts.scheme == "s3" else set()
    if unknown := sorted(given.keys() - known):
        raise InputError(
            f"{shown} is a Delta table, whose reader cannot take {listing(unknown)} from a URL. "
            "Leave that out of the query, and set it in the environment."
        )
    if parts.scheme != "s3":
        return url, {}
    settings = {"max_retries": str(_QUICK_TRIES)}
    if "region" in given:
        settings["aws_region"] = given["region"]
    if endpoint := given.get("endpoint_override"):
        if "://" not in endpoint:
            endpoint = f"{given.get('scheme', 'https')}://{endpoint}"
        settings["aws_endpoint_url"] = endpoint
        settings["aws_allow_http"] = str(endpoint.startswith("http:")).lower()
    if parts.username and parts.password:
        settings["aws_access_key_id"] = unquote(parts.username)
        settings["aws_secret_access_key"] = unquote(parts.password)
    return bare, settings


def _read_log(location: str, shown: str) -> tuple[pa.Schema, list[str], list[dict[str, Any]]]:
    """The table's schema, its partition columns, and the action that added each current file."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{shown} is a Delta table, and only its log says which files are current. Install "
            f'its reader: pip install "rayopt-consensus[delta]". Or: {EXPORT}'
        ) from None
    location, settings = _for_deltalake(location, shown) if is_url(location) else (location, {})

    def load() -> tuple[DeltaTable, list[dict[str, Any]]]:
        try:
            table = DeltaTable(location, storage_options=settings or None)
            return table, pa.table(table.get_add_actions(flatten=True)).to_pylist()
        except Exception as error:  # its errors have no common base
            cause = " ".join(_DECORATION.sub(" ", str(error)).split())
        if is_url(location) and _STORE_ERROR.search(cause):
            raise OSError(cause)
        raise InputError(f"The Delta log of {shown} cannot be read: {cause}. {EXPORT}")

    table, actions = persistently(load, f"the Delta log of {shown}")
    protocol, metadata = table.protocol(), table.metadata()
    features = set(protocol.reader_features or ()) - _HARMLESS - {"columnMapping"}
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        raise InputError(
            f"The Delta table {shown} uses {listing(sorted(features))}, which rayopt cannot "
            f"honour. {EXPORT}"
        )
    return pa.schema(table.schema().to_arrow()), metadata.partition_columns, actions


def apply_delta_log(review: Review, root: str, files: Sequence[str]) -> None:
    """Keep only the current files of the table at `root`, with what its log says of them."""
    tree = review.tree
    shown = tree.shown(root)
    with tree.reachable(root, DELTA_LOG) as location:
        schema, keys, actions = _read_log(location, shown)
    live = {}
    for action in sorted(actions, key=lambda action: action["modification_time"], reverse=True):
        path = action["path"]
        if is_url(path) or path.startswith("/"):
            raise InputError(f"The Delta table {shown} is a shallow clone. {EXPORT}")
        values = [action[f"partition.{key}"] for key in keys]
        texts = [None if value is None else str(value) for value in values]
        live[posixpath.join(root, unquote(path))] = tuple(zip(keys, texts, strict=True))
    review.require(live, f"The log of the Delta table {shown}", "Copy the whole table again.")
    newest_first = (tree.file(path) for path in live if tree.size(path) is not None)
    columns = _declared_header(File(root, shown), schema, newest_first)
    review.logged |= {path: Logged(root, partitions, columns) for path, partitions in live.items()}
    stale = {path for path in files if path not in live}
    # Old versions are a Delta table's ordinary state, and worth a word only if one was named.
    reason = Reason(
        f"it is no longer current in the Delta table {shown}, or never was",
        f"they are no longer current in the Delta table {shown}, or never were",
        shown,
    )
    review.pass_over(stale & review.named, reason)
    review.pass_over(stale, None)
    review.settled.add(root)


def _declared_header(table: File, schema: pa.Schema, files: Iterator[File]) -> Header:
    """The header of a schema, with each vector under its own name.

    A schema does not give a vector's length, so `files` are opened until one has shown it.
    """
    header = make_header(table, schema.names)
    kinds = dict(zip(header.names, schema.types, strict=True))
    wanted = {name for name, kind in kinds.items() if is_vector(kind)}
    vectors: dict[str, tuple[str, ...]] = {}
    while vectors.keys() != wanted and (file := next(files, None)):
        found = open_table(replace(file, may_be_empty=True), ReadOptions()).header.vectors
        vectors |= {name: found[name] for name in wanted & found.keys()}
    unreadable = {
        name: f"the type {kind}"
        for name, kind in kinds.items()
        if name not in vectors and not is_readable(kind)
    }
    return replace(header, vectors=vectors, unreadable=unreadable)


def _is_transactional(tree: Tree, folder: str) -> bool:
    match = _HIVE_FOLDER.fullmatch(posixpath.basename(folder))
    if match is None:
        return False
    if len(match[1]) == _HIVE_ID_DIGITS:
        return True
    return any(name in _HIVE_MARKERS or _HIVE_FILE.fullmatch(name) for name in tree.names(folder))


def _hive_refusal(tree: Tree, table: str, folders: Sequence[str]) -> InputError:
    return InputError(
        f"{tree.shown(table)} belongs to a transactional Hive table ({listing(folders, 3)}), and "
        "only Hive's metastore knows which of its writes were committed. Export it in Hive, with "
        "INSERT OVERWRITE DIRECTORY '…' STORED AS PARQUET SELECT …, and give that folder; or copy "
        "the files that you know to be current to a plain folder."
    )


def check_hive_folder(review: Review, folder: str) -> None:
    """Refuse the folder of a Hive transaction, unless it is a base with nothing beside it.

    Hive keeps a folder for each write and each compaction. Open and aborted transactions leave
    the same folders as committed ones, and only the metastore tells them apart.
    """
    tree = review.tree
    if not _is_transactional(tree, folder):
        return
    table, name = posixpath.split(folder)
    beside = [other for other in tree.names(table) if other != name and not is_hidden(other)]
    if beside or not name.startswith("base_"):
        raise _hive_refusal(tree, table, sorted(filter(_HIVE_FOLDER.fullmatch, [name, *beside])))
    if _COMPACTED not in tree.names(folder):
        review.doubts.append(
            f"{tree.shown(folder)} was read as the only write of a transactional Hive table. If "
            "it was aborted, which only the metastore knows, its rows do not count."
        )


def check_hive_originals(review: Review, folder: str, files: Sequence[str]) -> None:
    """Refuse files from before a table became transactional, which later writes may replace."""
    tree = review.tree
    paths = (
        posixpath.join(folder, name) for name in filter(_HIVE_FOLDER.fullmatch, tree.names(folder))
    )
    writes = sorted(posixpath.basename(path) for path in paths if _is_transactional(tree, path))
    if writes and any(posixpath.dirname(path) == folder for path in files):
        raise _hive_refusal(tree, folder, writes)


def _unreadable_log(shown: str, kind: str) -> InputError:
    return InputError(
        f"{shown} is {kind} table, whose log rayopt cannot read, and whose files may hold deleted "
        f"rows. {EXPORT}"
    )


def _names_in(tree: Tree, root: str, log: str) -> list[str]:
    return list(tree.names(posixpath.join(root, log))) if tree.holds(root, log) else []


def refuse_other_logs(review: Review, root: str, files: Sequence[str]) -> None:
    """Refuse a Hudi, Iceberg or Paimon table at `root`, of which `files` were found."""
    tree = review.tree
    whole = review.is_asked_for(root)
    like_hudi = tree.lists_cheaply(root) or any(map(_HUDI_FILE.search, files))
    if like_hudi and tree.holds(root, ".hoodie"):
        raise _unreadable_log(tree.shown(root), "a Hudi")
    data = posixpath.join(root, "data/")
    in_data = whole or any(path.startswith(data) for path in files)
    if in_data and any(".metadata.json" in name for name in _names_in(tree, root, "metadata")):
        raise _unreadable_log(tree.shown(root), "an Iceberg")
    in_buckets = whole or any("/bucket-" in path[len(root) - 1 :] for path in files)
    if in_buckets and any(map(_PAIMON_SCHEMA.fullmatch, _names_in(tree, root, "schema"))):
        raise _unreadable_log(tree.shown(root), "a Paimon")


def refuse_ducklake(review: Review) -> None:
    for path in sorted(review.files):
        if _DUCKLAKE_FILE.fullmatch(posixpath.basename(path)):
            raise _unreadable_log(review.tree.shown(path), "part of a DuckLake")
