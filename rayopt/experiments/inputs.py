"""What a trial's result depends on beside its settings: the files that it reads, and own code."""

import hashlib
import inspect
import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from scipy import sparse

from rayopt.data.formats.files import File
from rayopt.data.formats.urls import is_url
from rayopt.data.sources.paths import find_files
from rayopt.errors import InputError
from rayopt.experiments.datasets import paths_in
from rayopt.experiments.plugins import DIGEST
from rayopt.experiments.schema import NetworkSection, Workload

_WORTH_HASHING = 64 << 20  # bytes; a larger file is known by its size and the time of its change
_DEEPEST = 8  # of the objects within an object; a closure can hold itself


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def _bytecode(code: CodeType) -> list[Any]:
    constants = [_bytecode(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return [code.co_code.hex(), constants, code.co_names]


def _source(thing: Any) -> Any:
    """Of a class or a function: its whole file, since it may call anything there."""
    if DIGEST in vars(thing):
        return vars(thing)[DIGEST]
    if (thing.__module__ or "").partition(".")[0] in ("rayopt", "builtins", "abc"):
        return None
    with suppress(OSError, TypeError):
        return hashlib.sha256(Path(inspect.getfile(thing)).read_bytes()).hexdigest()
    members = vars(thing).values() if isinstance(thing, type) else [thing]  # as in a notebook
    return [
        _bytecode(own.__code__) if inspect.isfunction(own) else own
        for own in members
        if inspect.isfunction(own) or isinstance(own, int | float | str)
    ]


def described(value: Any, code: bool, depth: int = 0) -> Any:
    """As plain data that another process would arrive at too; with or without its `code`."""

    def inner(part: Any) -> Any:
        return described(part, code, depth + 1) if depth < _DEEPEST else None

    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {str(key): described(item, code, depth) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item, code, depth) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return hashlib.sha256(value.tobytes()).hexdigest() if depth else value.tolist()
    if sparse.issparse(value):
        return inner([value.tocoo().data, *value.tocoo().coords])
    if isinstance(value, type):
        return [value.__qualname__, *(map(_source, value.__mro__) if code else ())]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__qualname__, code and _source(value), inner([cells, value.__defaults__])]
    kept = {
        name: part
        for name, part in getattr(value, "__dict__", {}).items()
        if not isinstance(getattr(type(value), name, None), cached_property) and name != "_known"
    }
    return [inner(type(value)), inner(kept) if kept else getattr(value, "__name__", None)]


def _edge_lists(section: NetworkSection | str) -> Iterator[str]:
    if isinstance(section, str):
        yield section
        return
    for part in [section.graph, *(section.layers or ()), *(section.switching or ())]:
        if isinstance(part, str | NetworkSection):
            yield from _edge_lists(part)


class Inputs:
    """It looks at each file once, however many trials read it."""

    def __init__(self) -> None:
        self._found: dict[str, list[File]] = {}
        self._marks: dict[File, Any] = {}

    def _files(self, workload: Workload, base: Path) -> list[File]:
        names = [name for name in _edge_lists(workload.network) if (base / name).is_file()]
        if data := workload.data:
            names += [data.files] if isinstance(data.files, str) else data.files or []
            names += [site.file for site in data.sites if not site.pin]
        for path in (paths := paths_in(names, base)):
            if path not in self._found:
                self._found[path] = []
                with suppress(InputError):  # the trial itself will say so
                    self._found[path] = list(find_files([path]))
        return [file for path in paths for file in self._found[path]]

    def _mark(self, file: File) -> Any:
        if file not in self._marks:
            self._marks[file] = file.stamp
            if not is_url(file.location) and file.stamp[0] <= _WORTH_HASHING:
                self._marks[file] = hashlib.sha256(Path(file.location).read_bytes()).hexdigest()
        return self._marks[file]

    def of(self, content: dict[str, Any], workload: Workload, base: Path) -> tuple[str, int]:
        """A digest, and when the newest of the files last changed, in nanoseconds."""
        files = self._files(workload, base)
        digest = _digest(described(content, code=True), list(map(self._mark, files)))
        return digest, max((file.stamp[1] or 0 for file in files), default=0)
