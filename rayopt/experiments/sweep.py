"""Sweeps: a grid over any workload setting, times seeds, run in parallel and kept on disk.

A saved trial is run again when its inputs change: the files that it reads, or the user's code.
"""

import itertools
import json
import math
import os
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Literal

import psutil
from pydantic import Field

from rayopt import __version__
from rayopt.errors import InputError
from rayopt.experiments.build import build_options, standardises
from rayopt.experiments.inputs import identity_of, input_marks
from rayopt.experiments.plugins import (
    KINDS,
    Paths,
    Toml,
    as_table,
    belongs_in,
    load_plugins,
    with_plugins,
    without_code,
)
from rayopt.experiments.schema import (
    FORMAT,
    Section,
    Workload,
    in_full,
    overridden,
    read_settings,
    read_toml,
    validated,
)
from rayopt.experiments.search import Outcome
from rayopt.experiments.trial import Trial, failed, run_trial
from rayopt.experiments.tuning import Tuned, as_wished, left_open, wishes_in
from rayopt.report.sweep_page import write_sweep_report
from rayopt.results.files import plain
from rayopt.results.sweeps import TUNING, Sweep, SweepFolder
from rayopt.runtime.interrupts import Interrupts
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.tasks import map_tasks
from rayopt.runtime.worker import Failure, attempt

MAX_TRIALS = 100_000
_ALL_STANDARDISED = (
    "Every row runs on standardised columns, those that give gains or a step too. To run all on "
    "the data as it is, set run.standardize = false in the workload."
)


class SweepFile(Section):
    format: int = Field(FORMAT, ge=1, le=FORMAT)
    title: str | None = None
    workload: Toml | str
    grid: Toml = {}
    cases: list[Toml] = []
    seeds: list[int] | int = 1
    accuracy: float = Field(1e-6, gt=0)
    measure: list[Literal["l2_gain"]] = []
    tune: bool | Toml = False
    run_on: Literal["inline", "actors"] = "inline"


def _axes(table: Toml, prefix: str = "") -> Iterator[tuple[str, list[object]]]:
    """Each dotted key of a grid, and its values."""
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise InputError(f"grid.{prefix}{key} must be a list of the values to try.")


def _shown(value: object) -> object:
    """A setting as one cell of a table."""
    if any(belongs_in(value, table) for table in KINDS):
        value = as_table(value)
    value = without_code(value)
    if isinstance(value, dict):
        words = [str(value[key]) for key in ("name", "graph") if key in value]
        words += [f"{k}={_shown(v)}" for k, v in value.items() if k not in ("name", "graph")]
        return " ".join(words) or "none"
    if isinstance(value, list) and any(belongs_in(item, "costs") for item in value):
        return ", ".join(dict.fromkeys(map(str, map(_shown, value))))
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return json.dumps(plain(value)) if isinstance(value, list) else plain(value)


def _points(spec: SweepFile) -> list[tuple[dict[str, object], Toml]]:
    """Each point's cells in the table, and its changes to the workload."""
    common, points = dict(_axes(spec.grid)), []
    cases = spec.cases or [{}]
    if not all(isinstance(case.get("grid", {}), dict) for case in cases):
        raise InputError("A case's grid is a table, like the sweep's own.")
    grids = [common | dict(_axes(case.get("grid", {}))) for case in cases]
    for key in {key for axes in grids for key in axes} - set(common):
        raise InputError(f"A case's grid gives other values for the sweep's, which has no {key}.")
    seeds = len(spec.seeds) if isinstance(spec.seeds, list) else spec.seeds
    if not 1 <= sum(math.prod(map(len, axes.values())) for axes in grids) * seeds <= MAX_TRIALS:
        raise InputError(
            f"A sweep has from 1 to {MAX_TRIALS:,} trials. Change its grid or its seeds."
        )
    for case, axes in zip(cases, grids, strict=True):
        fixed = {key: value for key, value in case.items() if key not in ("label", "grid")}
        cells = {"case": str(case.get("label") or _shown(fixed))} if spec.cases else {}
        for values in itertools.product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            shown = {key: _shown(value) for key, value in chosen.items()}
            points.append((cells | shown, fixed | chosen))
    return points


def _processor() -> str:
    if (info := Path("/proc/cpuinfo")).exists():
        for line in info.read_text().splitlines():
            if "model name" in line:
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def environment() -> dict[str, object]:
    """The versions and the hardware, to keep beside measurements."""
    return {
        "rayopt": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("ray", "numpy", "scipy", "networkx")},
        "system": platform.platform(),
        "processor": _processor(),
        "cpus": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
    }


def _posed_alike(content: Toml, rows: list[Trial], tunes: bool) -> list[Trial]:
    """Decide once, for all rows on data that do not say, whether its columns are standardised.

    They are, unless nothing is tuned, and the workload and every row give their own gains.
    """
    workloads = [row.workload() for row in rows]
    undecided = {k: w for k, w in enumerate(workloads) if w.data and w.run.standardize is None}
    if not undecided:
        return rows
    unvaried = {k: v for k, v in in_full(content).items() if k in ("method", "integrator", "run")}
    data = rows[min(undecided)].content["data"]
    alone = validated(Workload, unvaried | {"data": data}, "The sweep's workload")
    standardize = alone.run.standardize
    if standardize is None:
        standardize = tunes or any(map(standardises, [alone, *undecided.values()]))
    return [
        replace(row, standardize=standardize) if k in undecided else row
        for k, row in enumerate(rows)
    ]


def _left_open(row: Trial) -> Tuned | None:
    try:
        return left_open(row.workload())
    except InputError:  # the trial will say what is wrong with its method
        return None


def _tuned(tune: bool | Toml, rows: list[Trial]) -> list[Tuned | None]:
    """What the sweep tunes for each row, if anything."""
    if isinstance(tune, bool):
        return [_left_open(row) if tune else None for row in rows]
    return as_wished(wishes_in(tune), [row.workload for row in rows])


def plan_sweep(
    sweep: str | os.PathLike[str] | Toml, plugins: Paths = ()
) -> tuple[Sweep, list[Trial]]:
    """Check a sweep, and return its empty result and its trials."""
    tables, base, source = read_settings(sweep, "The sweep")
    spec = validated(SweepFile, tables, source)
    content = spec.workload
    if isinstance(content, str):
        path = base / content
        content, base = read_toml(path), path.parent
    seeds = spec.seeds if isinstance(spec.seeds, list) else range(spec.seeds)
    known, points, rows = load_plugins(plugins), _points(spec), []
    for _, changes in points:
        point = with_plugins(overridden(content, changes | {"seed": seeds[0]}), known)
        on_actors = spec.run_on == "actors"
        rows.append(Trial(point, base, spec.accuracy, tuple(spec.measure), on_actors=on_actors))
    rows = _posed_alike(content, rows, bool(spec.tune))
    _require_some_method(rows)
    trials: list[Trial] = []
    for row, tuned in zip(rows, _tuned(spec.tune, rows), strict=True):
        if tuned:
            row = replace(row, tuned=tuned, leader=len(trials), seeds=tuple(seeds))
        trials += [replace(row, content=row.content | {"seed": seed}) for seed in seeds]
    settings = [cells | {"seed": seed} for cells, _ in points for seed in seeds]
    result = Sweep(spec.title or Path(source).stem, spec.accuracy, settings, environment())
    if any(row.is_posed_by_the_sweep for row in rows):
        result.notes.append(_ALL_STANDARDISED)
    return result, trials


def _require_some_method(trials: list[Trial]) -> None:
    """Refuse a sweep in which no trial's method can be made."""
    for trial in trials:
        try:
            build_options(trial.workload())
        except InputError as error:
            fault = error
        else:
            return
    raise fault


def _outcomes(
    trials: list[Trial], ended: dict[int, Outcome], where: ClusterOptions
) -> Iterator[tuple[int, Outcome | Failure]]:
    """Run the trials that have not `ended`, and yield each one's index and outcome.

    A point's first seed is tuned on. Its other seeds follow, with the settings that were chosen.
    """
    for following in (False, True):
        side_by_side: dict[int, Trial] = {}
        alone: dict[int, Trial] = {}  # so that none slows another
        for k, trial in enumerate(trials):
            if k in ended or following != (trial.leader not in (None, k)):
                continue
            if following:
                row = ended[trial.leader or 0]["row"]
                chosen = {name: row[name] for name in TUNING if name in row}
                trial = replace(trial, chosen=chosen, tuned=None)
            needs_actors = trial.on_actors or (trial.workload().run.live and not where.inline)
            (alone if needs_actors else side_by_side)[k] = trial
        indices = list(side_by_side)
        for place, outcome in map_tasks(run_trial, list(side_by_side.values()), where):
            yield indices[place], outcome
        for k, trial in alone.items():
            yield k, attempt(partial(run_trial, where=where), trial)


def bench(
    sweep: str | os.PathLike[str] | Toml,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    actors: int | None = None,
    plugins: Paths = (),
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run a sweep: a TOML file, or the same tables as a dict.

    With `out`, each trial is saved as it ends, and calling this again runs only the others.
    A dict may hold your own flows, methods, triggers and costs as objects; `plugins` are files
    that define some by name.
    """
    result, trials = plan_sweep(sweep, plugins)
    where = ClusterOptions(cluster, actors)
    if trials[0].on_actors and where.inline:
        raise InputError('run_on = "actors" needs Ray, so the cluster cannot be inline.')
    folder = None if out is None else SweepFolder(out, overwrite)
    if folder is not None:
        marks = list(input_marks(trials))
        folder.begin(result, [identity_of(trial, trials) for trial in trials], marks)
    with Interrupts():
        for index, outcome in _outcomes(trials, result.trials, where):
            if isinstance(outcome, Failure):
                outcome = failed(outcome.message)
            result.trials[index] = plain(outcome)
            if folder is not None:
                folder.keep(index, outcome)
            if progress is not None:
                progress(len(result.trials), len(trials))
    if folder is not None:
        write_sweep_report(result, folder.path)
    return result
