"""Tables with a log, whose folders also hold rows that were overwritten or never committed."""

import posixpath
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from rayopt.data.formats.names import Partitions, is_partition
from rayopt.data.formats.urls import is_url
from rayopt.data.sources.listing import Found, Store
from rayopt.errors import InputError, listing

_EXPORT = (
    "Write its current rows to plain Parquet with Spark, DuckDB or Polars, and give that folder, "
    "or load the table and pass it to rayopt.fit."
)
# Delta's reader features under which each live file still holds exactly its rows, by their names.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_LOGS = ("_delta_log", ".hoodie", "metadata")  # of Delta, Hudi and Iceberg
_ABOVE = 2  # plain folders, such as data/, that may lie between a table's root and its partitions


def _folders_in(store: Store, found: Found) -> set[str]:
    """The folders that were met, and the logs of any table that holds or is among them."""
    above, plain = [], 0
    for folder in [PurePosixPath(found.top), *PurePosixPath(found.top).parents]:
        above.append(str(folder))
        plain += not is_partition(folder.name)
        if plain > _ABOVE:
            break
    met = set(found.folders)
    between = {
        str(folder)
        for parent in {posixpath.dirname(path) for path in found.files} - met - set(above)
        for folder in [PurePosixPath(parent), *PurePosixPath(parent).parents]
        if str(folder).startswith(found.top) and not is_partition(folder.name)
    }
    for root in between | set(above):
        for log in _LOGS:
            path = posixpath.join(root, log)
            try:
                met |= {path} if store.is_folder(path) else set()
            except OSError:  # access may end at the data's own folder
                continue
    return met


def _open_delta(store: Store, root: str) -> Any:
    shown = store.shown(root)
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{shown} is a Delta table, and only its log says which files are current. Install "
            f'its reader: pip install "rayopt-consensus[delta]". Or: {_EXPORT}'
        ) from None
    location, _, query = store.location(root).partition("?")
    if query and is_url(location) and not location.startswith("file:"):
        raise InputError(
            f"{shown} is a Delta table, whose reader takes no settings from a URL. Leave out the "
            "query, and set them in the environment, as AWS_ENDPOINT_URL and AWS_REGION."
        )
    try:
        table = DeltaTable(location if is_url(location) else root)
        protocol, settings = table.protocol(), table.metadata().configuration
    except Exception as error:  # its errors have no common base
        raise InputError(f"The Delta log of {shown} cannot be read: {error}. {_EXPORT}") from None
    features = set(protocol.reader_features or ()) - _HARMLESS - {"columnMapping"}
    if settings.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        raise InputError(
            f"The Delta table {shown} uses {listing(sorted(features))}, which rayopt cannot "
            f"honour. {_EXPORT}"
        )
    return table


def _live_files(store: Store, root: str) -> dict[str, Partitions]:
    table = _open_delta(store, root)
    keys = table.metadata().partition_columns
    live = {}
    for action in pa.table(table.get_add_actions(flatten=True)).to_pylist():
        path = action["path"]
        if is_url(path) or path.startswith("/"):
            raise InputError(f"The Delta table {store.shown(root)} is a shallow clone. {_EXPORT}")
        values = [action[f"partition.{key}"] for key in keys]
        texts = [None if value is None else str(value) for value in values]
        live[posixpath.join(root, unquote(path))] = tuple(zip(keys, texts, strict=True))
    return live


def apply_logs(store: Store, found: Found) -> dict[str, Partitions]:
    """Keep only the current files of any Delta table, and return their partitions."""
    partitions: dict[str, Partitions] = {}
    for folder in sorted(_folders_in(store, found)):
        root, log = posixpath.split(folder)
        inside = root.rstrip("/") + "/"
        if log not in _LOGS:
            continue
        whole = store.path == root or root in found.folders
        own = [path for path in found.files if path.startswith(inside)]
        if not (whole or own):
            continue
        if log == "_delta_log":
            live = _live_files(store, root)
            if whole and (lost := live.keys() - set(own)):
                sizes = {path: store.info(path).size for path in lost}
                if None in sizes.values():
                    raise InputError(
                        f"The Delta table {store.shown(root)} lacks files that its log names: "
                        f"{listing(store.shown(p) for p in sorted(lost) if sizes[p] is None)}. "
                        "Copy the whole table again."
                    )
                found.files |= sizes
            stale = [path for path in own if path not in live]
            for path in stale:
                del found.files[path]
            found.skipped = [path for path in found.skipped if not path.startswith(inside)]
            found.skipped += stale if store.path in stale else []
            partitions |= live
        elif log == ".hoodie" or _is_iceberg(store, folder, whole, own):
            kind = "a Hudi" if log == ".hoodie" else "an Iceberg"
            raise InputError(
                f"{store.shown(root)} is {kind} table, whose log rayopt cannot read, and whose "
                f"files may hold deleted rows. {_EXPORT}"
            )
    return partitions


def _is_iceberg(store: Store, metadata: str, whole: bool, files: list[str]) -> bool:
    data = posixpath.dirname(metadata) + "/data/"
    concerned = whole or any(path.startswith(data) for path in files)
    return concerned and any(".metadata.json" in name for name in store.entries(metadata))
