"""What identifies a saved trial, and when it is stale: its files, its code or its rules changed."""

import hashlib
import inspect
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from scipy import sparse

from rayopt.data.formats.files import File
from rayopt.data.formats.urls import is_url
from rayopt.data.sources.paths import find_files
from rayopt.errors import InputError
from rayopt.experiments.build import build_options, paths_in
from rayopt.experiments.plugins import (
    DIGEST,
)
from rayopt.experiments.schema import (
    NetworkSection,
)
from rayopt.experiments.trial import Trial
from rayopt.flows import FLOWS
from rayopt.methods.choice import canonical, resolve
from rayopt.results.sweeps import Identity

_WORTH_HASHING = 64 << 20  # bytes; a larger file is known by its size and the time of its change
_DEEPEST = 8  # levels of objects within an object that are followed; a closure can hold itself


def _bytecode(code: CodeType) -> list[object]:
    constants = [_bytecode(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return [code.co_code.hex(), constants, code.co_names]


def _source(thing: type | FunctionType) -> object:
    """A digest of the whole file of a class or a function, since it may call anything there."""
    if DIGEST in vars(thing):
        return vars(thing)[DIGEST]
    if (thing.__module__ or "").partition(".")[0] in ("rayopt", "builtins", "abc"):
        return None
    with suppress(OSError, TypeError):
        return hashlib.sha256(Path(inspect.getfile(thing)).read_bytes()).hexdigest()
    members = vars(thing).values() if isinstance(thing, type) else [thing]  # as in a notebook
    return [
        _bytecode(member.__code__) if inspect.isfunction(member) else member
        for member in members
        if inspect.isfunction(member) or isinstance(member, int | float | str)
    ]


def _described(value: Any, code: bool, depth: int = 0) -> object:
    """An object as plain data that is the same in every process, with or without its `code`."""

    def inner(part: object) -> object:
        return _described(part, code, depth + 1) if depth < _DEEPEST else None

    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {str(key): _described(item, code, depth) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item, code, depth) for item in value]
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
    """Every name of a graph in a network's table. Some may be files."""
    if isinstance(section, str):
        yield section
        return
    for part in [section.graph, *(section.layers or ()), *(section.switching or ())]:
        if isinstance(part, str | NetworkSection):
            yield from _edge_lists(part)


def _files_at(path: str) -> list[File]:
    with suppress(InputError):  # the trial itself will say what is wrong
        return list(find_files([path]))
    return []


def _fingerprint(file: File) -> str | tuple[int, int]:
    if is_url(file.location) or file.stamp[0] > _WORTH_HASHING:
        return file.stamp
    return hashlib.sha256(Path(file.location).read_bytes()).hexdigest()


def input_marks(trials: list[Trial]) -> Iterator[tuple[str, float]]:
    """For each trial, a digest of its inputs, and when its files last changed, in nanoseconds.

    A saved trial is stale once its digest changes. A tuned value depends on every seed.
    """
    files_at, fingerprint = cache(_files_at), cache(_fingerprint)  # many trials read the same files
    for trial in trials:
        workload, base = trial.workload(), trial.base
        names = [name for name in _edge_lists(workload.network) if (base / name).is_file()]
        if data := workload.data:
            names += [data.files] if isinstance(data.files, str) else data.files or []
            names += [site.file for site in data.sites if not site.pin]
        files = [file for path in paths_in(names, base) for file in files_at(path)]
        inputs = [_described(trial.content, code=True), list(map(fingerprint, files))]
        digest = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:20]
        changed = max((file.stamp[1] or 0 for file in files), default=0)
        mark = " ".join([digest, *map(str, trial.seeds)])
        if _ran_otherwise_before(trial):
            yield f"{mark} standardised", math.inf
        else:
            yield mark, changed


def _ran_otherwise_before(trial: Trial) -> bool:
    """Whether 0.2.0 ran this trial on unscaled columns, or a flow with its defaults unchosen."""
    workload = trial.workload()
    flow_on_data = workload.data is not None and canonical(workload.method.name) in FLOWS
    return trial.is_posed_by_the_sweep or (flow_on_data and bool(workload.run.standardize))


def _single_keys(trial: Trial) -> Iterator[list[object]]:
    """Yield each way in which 0.2.0, which tuned one key at most, may have known this trial."""
    assert trial.tuned is not None
    if not trial.tuned.whole:
        named = dict.fromkeys(trial.tuned.searched) | trial.tuned.listed
        for key, values in named.items():
            numeric = values and all(isinstance(value, int | float) for value in values)
            floats = [float(value) for value in values or ()] if numeric else None
            yield [{"key": key.removeprefix("method."), "values": floats}]
        return
    workload = trial.workload()
    for name in vars(resolve(build_options(workload).method, True)):
        yield [] if name in workload.method.table else [{"key": name, "values": None}]


def identity_of(trial: Trial, trials: list[Trial]) -> Identity:
    """What identifies a trial in a sweep's folder. Any change to it orphans saved trials."""
    common = [_described(trial.content, code=False), trial.accuracy, trial.measure]
    place = ["actors"] if trial.on_actors else []
    if trial.tuned is None or trial.leader is None:
        return Identity([*common, *place])
    seed = trials[trial.leader].content["seed"]
    former = [[*common, *key, *([seed] if key else []), *place] for key in _single_keys(trial)]
    return Identity([*common, vars(trial.tuned), seed, *place], former)
