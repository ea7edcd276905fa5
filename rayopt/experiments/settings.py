"""Reading a TOML file of settings as people save it, and reporting its faults by key."""

import os
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rayopt.data.formats.text import read_small
from rayopt.data.sources.paths import find_files
from rayopt.errors import InputError
from rayopt.experiments.plugins import as_table, is_own

M = TypeVar("M", bound=BaseModel)
_NAMED_TABLES = ("method", "flow", "integrator", "trigger")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name a TOML file in it.")
    text = read_small(find_files([path])[0])
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Word processors and chat tools put in curly quotes, long dashes and hard spaces.
            return tomllib.loads(text.translate(str.maketrans("“”„‘’\u00a0−", '"""\'\' -')))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " In a path, write / for \\." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def in_full(content: dict[str, Any]) -> dict[str, Any]:
    """A workload with its short forms written out, such as `method = "newton"` or `[flow]`."""
    full = dict(content)
    for table in ("method", "flow", "trigger"):
        if is_own(full.get(table), "trigger" if table == "trigger" else "method"):
            full[table] = as_table(full[table])
    if isinstance(full.get("costs"), list):
        full["costs"] = [as_table(own) if is_own(own, "costs") else own for own in full["costs"]]
    for table, key in [
        *((table, "name") for table in _NAMED_TABLES),
        ("network", "graph"),
        ("cluster", "address"),
    ]:
        if isinstance(full.get(table), str):
            full[table] = {key: full[table]}
    if "flow" in full and "method" not in full:
        full["method"] = full.pop("flow")
    return full


def overridden(content: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A workload with values replaced by dotted key, such as "cluster.actors". None is skipped."""
    content = in_full(content)
    for key, value in changes.items():
        if value is not None:
            table, *rest = key.split(".")
            path = ["method" if table == "flow" else table, *rest]
            content = in_full(_with(content, path, value))
    return content


def _with(table: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    if isinstance(table, list) and path[0].isdigit() and 1 <= int(path[0]) <= len(table):
        return [
            _with(item, path[1:], value) if k + 1 == int(path[0]) else item
            for k, item in enumerate(table)
        ]
    if not isinstance(table, dict):
        raise InputError(f'"{path[0]}" cannot be set: what holds it is not a table.')
    return table | {path[0]: _with(table.get(path[0], {}), path[1:], value)}


def validated(kind: type[M], content: dict[str, Any], source: str) -> M:
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        faults = error.errors()
    fault = next((f for f in faults if f["type"] == "value_error"), faults[0])
    path = [part for part in fault["loc"] if isinstance(part, int) or part.isidentifier()]
    path = [
        part
        for part in path
        if part not in ("str", "float", "bool", "int", "NetworkSection", "own")
    ]
    place = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path
    ).lstrip(".")
    reason = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        reason = "this key is required."
    elif place == "format":
        reason = "this rayopt does not know that format. Upgrade it."
    elif fault["type"] != "value_error":
        wanted = (
            "a table" if fault["type"] == "model_type" else reason.removeprefix("Input should be ")
        )
        reason = f"it should be {wanted}, not {str(fault['input'])[:40]!r}."
    raise InputError(": ".join(filter(None, [source, place, reason])))
