"""Sweeps: a grid over any workload setting, times seeds, run in parallel and kept on disk."""

import itertools
import json
import math
import os
import platform
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import psutil
from pydantic import Field

from rayopt import __version__
from rayopt.errors import InputError
from rayopt.experiments.build import build_options
from rayopt.experiments.schema import FORMAT, Section
from rayopt.experiments.settings import overridden, read_toml, validated
from rayopt.experiments.trial import Trial, run_trial
from rayopt.report.sweep_page import write_sweep_report
from rayopt.runtime.interrupts import Interrupts
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.tasks import map_tasks
from rayopt.runtime.worker import Failure
from rayopt.storage.files import plain
from rayopt.storage.sweeps import COSTS, Sweep, SweepFolder

MAX_TRIALS = 100_000


class SweepFile(Section):
    format: int = Field(FORMAT, ge=1, le=FORMAT)
    title: str | None = None
    workload: dict[str, Any] | str
    grid: dict[str, Any] = {}
    cases: list[dict[str, Any]] = []
    seeds: list[int] | int = 1
    accuracy: float = Field(1e-6, gt=0)
    measure: list[Literal["l2_gain"]] = []


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise InputError(f"grid.{prefix}{key} must be a list of the values to try.")


def _shown(value: Any) -> Any:
    """A setting as one cell of a table."""
    if isinstance(value, dict):
        name = [str(value[key]) for key in ("name", "graph") if key in value]
        return (
            " ".join(
                name + [f"{k}={_shown(v)}" for k, v in value.items() if k not in ("name", "graph")]
            )
            or "none"
        )
    return json.dumps(plain(value)) if isinstance(value, list) else plain(value)


def _points(spec: SweepFile) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each point's cells in the table, and its changes to the workload."""
    axes, points = dict(_axes(spec.grid)), []
    seeds = len(spec.seeds) if isinstance(spec.seeds, list) else spec.seeds
    if not 1 <= math.prod(map(len, axes.values())) * (len(spec.cases) or 1) * seeds <= MAX_TRIALS:
        raise InputError(
            f"A sweep has from 1 to {MAX_TRIALS:,} trials. Change its grid or its seeds."
        )
    for case, values in itertools.product(spec.cases or [{}], itertools.product(*axes.values())):
        own, chosen = (
            {k: v for k, v in case.items() if k != "label"},
            dict(zip(axes, values, strict=True)),
        )
        cells = {"case": str(case.get("label") or _shown(own))} if spec.cases else {}
        points.append((cells | {key: _shown(value) for key, value in chosen.items()}, own | chosen))
    return points


def environment() -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("ray", "numpy", "scipy", "networkx")}
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [
            line.partition(":")[2].strip()
            for line in info.read_text().splitlines()
            if "model name" in line
        ]
        processor = names[0] if names else processor
    hardware = {
        "processor": processor,
        "cpus": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
    }
    return (
        {"rayopt": __version__, "python": platform.python_version()}
        | versions
        | {"system": platform.platform()}
        | hardware
    )


def plan_sweep(sweep: str | os.PathLike[str] | dict[str, Any]) -> tuple[Sweep, list[Trial]]:
    source, base = (
        ("The sweep", Path.cwd())
        if isinstance(sweep, dict)
        else (str(sweep), Path(sweep).absolute().parent)
    )
    spec = validated(SweepFile, sweep if isinstance(sweep, dict) else read_toml(sweep), source)
    content = spec.workload
    if isinstance(content, str):
        path = base / content
        content, base = read_toml(path), path.parent
    settings, trials = [], []
    for cells, changes in _points(spec):
        for seed in spec.seeds if isinstance(spec.seeds, list) else range(spec.seeds):
            trials.append(
                Trial(
                    overridden(content, changes | {"seed": seed}),
                    base,
                    spec.accuracy,
                    tuple(spec.measure),
                )
            )
            settings.append(cells | {"seed": seed})
        trials[-1].workload()  # a misspelt key is the file's fault, not a trial's
    _require_some_method(trials)
    return Sweep(spec.title or Path(source).stem, spec.accuracy, settings, environment()), trials


def _require_some_method(trials: list[Trial]) -> None:
    for trial in trials:
        try:
            build_options(trial.workload())
        except InputError as error:
            fault = error
        else:
            return
    raise fault


def bench(
    sweep: str | os.PathLike[str] | dict[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    actors: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run a sweep: a TOML file, or the same tables as a dict.

    With `out`, each trial is saved as it ends, and calling this again runs only the others.
    """
    result, trials = plan_sweep(sweep)
    where = ClusterOptions(cluster, actors)
    folder = None if out is None else SweepFolder(out, overwrite)
    if folder is not None:
        folder.begin(result, [[trial.content, trial.accuracy, trial.measure] for trial in trials])
    waiting = [k for k in range(len(trials)) if k not in result.trials]
    with Interrupts():
        for index, outcome in map_tasks(run_trial, [trials[k] for k in waiting], where):
            if isinstance(outcome, Failure):
                row = (
                    {"status": "failed", "reached": False}
                    | dict.fromkeys(COSTS)
                    | {"message": outcome.message}
                )
                outcome = {"row": row, "curve": {}}
            result.trials[waiting[index]] = plain(outcome)
            if folder is not None:
                folder.keep(waiting[index], outcome)
            if progress is not None:
                progress(len(result.trials), len(trials))
    if folder is not None:
        write_sweep_report(result, folder.path)
    return result
