"""A run folder: what was asked for, the checkpoint while it runs, and the result."""

import os
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rayopt import __version__
from rayopt.errors import InputError, listing, redacted
from rayopt.numerics.arrays import Array
from rayopt.results.files import (
    PARTIAL,
    Json,
    read_json,
    read_tree,
    reading,
    replacing,
    require_type,
    write_csv,
    write_json,
    write_tree,
)
from rayopt.results.result import Result

if TYPE_CHECKING:
    from rayopt.linear.encoding.effects import Effects

JOB = "job.json"
CHECKPOINT = "checkpoint.npz"
RUN = "run.json"
ARRAYS = "run.npz"
MODEL = "model.json"
EFFECTS = "effects.npz"
_RESULTS = (
    EFFECTS,
    "effects.csv",
    RUN,
    ARRAYS,
    MODEL,
    "history.csv",
    "events.csv",
    "bins.csv",
    "delays.csv",
    "clock.csv",
    "coefficients.csv",
    "report.html",
)
_OURS = {JOB, CHECKPOINT, *_RESULTS, "figures"}
_ARRAYS = (
    "x",
    "states",
    "times",
    "trajectory",
    "agent_values",
    "weights",
    "transcript",
    "value_trajectory",
    "output_trajectory",
    "covariance",
    "optimum",
)
_TABLES = ("history", "events", "bins", "delays", "clock")
_MODEL_FORMAT = 3
_NOT_JSON = {*_ARRAYS, "graphs", "auxiliary", "multipliers", "tables", "model", "effects"}


def strangers(path: Path, ours: set[str], marker: str) -> list[str]:
    """List what a folder holds that rayopt did not write: all of it, if `marker` is not ours."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but the output needs a folder. Choose another name.")
    names = sorted(entry.name for entry in path.iterdir()) if path.exists() else []
    try:
        read_json(path / marker)
    except InputError:
        return names
    return [name for name in names if name.removesuffix(PARTIAL) not in ours and name[0] != "."]


def refuse_strangers(path: Path, names: list[str]) -> None:
    if names:
        raise InputError(
            f"{path} already holds other files ({listing(names, 3)}). Choose another folder, or "
            "pass --overwrite to write there all the same."
        )


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be made: {error.strerror}.") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"The folder {path} is not writable. Choose another.")


class RunFolder:
    """Writes one run's folder. An earlier result stays whole until a new one replaces it."""

    def __init__(
        self, path: str | os.PathLike[str], *, resume: bool = False, overwrite: bool = False
    ) -> None:
        self.path, self.resume = Path(path), resume
        self.job: Json | None = None  # the workload, if `rayopt resume` can rebuild it
        self._before: Json | None = None
        self._made = not self.path.exists()
        others = strangers(self.path, _OURS, JOB)
        if overwrite or (resume and (self.path / JOB).exists()):
            return
        refuse_strangers(self.path, others)
        if (self.path / CHECKPOINT).exists() and not read_json(self.path / JOB).get("ended"):
            raise InputError(
                f"{self.path} holds the checkpoint of an unfinished run. Continue it with "
                f"`rayopt resume {self.path}`, or pass --overwrite to discard it."
            )

    def begin(self, settings: str, *equivalents: str) -> Json | None:
        """Record the job, and return the checkpoint to start from, if there is one.

        It must have these `settings`, or one of their `equivalents`.
        """
        make_folder(self.path)
        checkpoint = None
        if self.resume and (self.path / CHECKPOINT).exists():
            checkpoint = read_tree(self.path / CHECKPOINT)
            if checkpoint.get("settings") not in (settings, *equivalents):
                raise InputError(
                    f"The checkpoint in {self.path} is of a run with other settings or another "
                    "network. Resume with the same ones, or start afresh in another folder."
                )
        elif (self.path / JOB).exists() and not strangers(self.path, _OURS, JOB):
            self._before = read_json(self.path / JOB)
        if checkpoint is None:
            (self.path / CHECKPOINT).unlink(missing_ok=True)
        self._settings = settings
        self._write_job(ended=False)
        return checkpoint

    def _write_job(self, ended: bool) -> None:
        job = self.job and self.job | {"content": redacted(self.job["content"])}
        write_json(self.path / JOB, {"rayopt": __version__, "ended": ended, "workload": job})

    def abandon(self) -> None:
        """Leave no trace of a run whose input was refused."""
        if self.resume or (self.path / CHECKPOINT).exists():
            return
        if self._before is not None:
            write_json(self.path / JOB, self._before)
            return
        (self.path / JOB).unlink(missing_ok=True)
        if self._made and not any(self.path.iterdir()):
            self.path.rmdir()

    def keep(self, checkpoint: Json) -> None:
        write_tree(self.path / CHECKPOINT, checkpoint | {"settings": self._settings})

    def save(self, result: Result) -> None:
        path, written = self.path, {RUN, ARRAYS}
        arrays = {name: getattr(result, name) for name in _ARRAYS}
        arrays |= {f"auxiliary.{name}": rows for name, rows in result.auxiliary.items()}
        arrays |= {f"graph.{k}": edges for k, edges in enumerate(result.graphs)}
        if result.multipliers is not None:
            arrays["multipliers"] = np.concatenate(result.multipliers)
            arrays["multiplier_counts"] = np.array([len(part) for part in result.multipliers])
        for table, columns in result.tables.items():
            arrays |= {f"{table}.{name}": np.asarray(values) for name, values in columns.items()}
            write_csv(path / f"{table}.csv", columns)
            written.add(f"{table}.csv")
        with replacing(path / ARRAYS) as file:
            np.savez(file, **{name: value for name, value in arrays.items() if value is not None})
        if result.model is not None:
            write_json(path / MODEL, result.model | {"status": result.status}, _MODEL_FORMAT)
            write_csv(path / "coefficients.csv", _coefficients(result.model))
            written |= {MODEL, "coefficients.csv"}
        if result.effects:
            _write_effects(path, result.effects)
            written |= {EFFECTS, "effects.csv"}
        plain = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in _NOT_JSON}
        write_json(path / RUN, {"rayopt": __version__} | plain)
        for name in set(_RESULTS) - written:
            (path / name).unlink(missing_ok=True)
        if result.status not in ("interrupted", "max_rounds"):
            (path / CHECKPOINT).unlink(missing_ok=True)
        self._write_job(ended=result.status != "interrupted")


def _coefficients(model: Json) -> Json:
    """Return the columns of coefficients.csv."""
    rows = [[*w, b] for w, b in zip(model["coef"], model["intercept"], strict=True)]
    titles = ["coefficient"]
    if len(rows) > 1:
        titles = [f"class {name}" for name in model.get("pairs") or model["classes"]]
    table = {"column": [*model["columns"], "(intercept)"]} | dict(zip(titles, rows, strict=True))
    errors = model.get("standard_errors")
    titles = [f"standard_error of {t}" for t in titles] if len(rows) > 1 else ["standard_error"]
    return table | (dict(zip(titles, errors, strict=True)) if errors else {})


def _write_effects(path: Path, effects: "list[Effects]") -> None:
    arrays: Json = {
        f"{k}.{name}": array
        for k, column in enumerate(effects)
        for name, array in column.as_arrays().items()
    }
    with replacing(path / EFFECTS) as file:
        np.savez(file, **arrays)
    series = [column.series() for column in effects]
    table = {
        "column": np.repeat(
            np.array([s.index.name for s in series], object), list(map(len, series))
        ),
        "level": np.concatenate([s.index.to_numpy(object) for s in series]),
        "effect": np.concatenate(series),
    }
    write_csv(path / "effects.csv", table)


def read_effects(folder: Path, count: int) -> list[dict[str, Array]]:
    """Return the stored arrays of each of a model's `count` absorbed columns."""
    with reading(folder / EFFECTS), np.load(folder / EFFECTS, allow_pickle=False) as archive:
        return [_group(archive, str(k)) for k in range(count)]


def _group(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """Return the arrays that are named PREFIX.NAME, by NAME."""
    return {k.partition(".")[2]: arrays[k] for k in arrays if k.startswith(f"{prefix}.")}


def require_run(path: Path, name: str) -> Path:
    """Return the path of a run folder's file, or say why it is not there."""
    if (path / name).exists():
        return path / name
    if (path / JOB).exists() and not (path / RUN).exists():
        raise InputError(
            f"The run in {path} has not finished. Continue it with `rayopt resume {path}`."
        )
    raise InputError(f"{path} has no {name}. Give a folder that rayopt wrote with --out.")


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the result that a run saved. `rayopt.load` adds its model's absorbed effects."""
    path = Path(folder)
    content = read_json(require_run(path, RUN))
    with reading(path / ARRAYS), np.load(path / ARRAYS, allow_pickle=False) as archive:
        arrays = dict(archive)

    group = partial(_group, arrays)
    with reading(path / RUN):
        known = {
            f.name: content[f.name] for f in fields(Result) if f.name in content.keys() - _NOT_JSON
        }
        known |= {name: np.nan for name in ("value", "accuracy") if known[name] is None}
        for field in fields(Result):
            if field.name in known:
                require_type(field.name, known[field.name], field.type)
        result = Result(**known, **{name: arrays[name] for name in _ARRAYS if name in arrays})
    result.auxiliary, result.graphs = group("auxiliary"), list(group("graph").values())
    result.tables = {table: group(table) for table in _TABLES if group(table)}
    if "multipliers" in arrays:
        result.multipliers = np.split(
            arrays["multipliers"], arrays["multiplier_counts"].cumsum()[:-1]
        )
    if (path / MODEL).exists():
        result.model = read_json(path / MODEL)
    return result


def run_folder(
    out: str | os.PathLike[str] | None, resume: bool, overwrite: bool
) -> RunFolder | None:
    if resume and out is None:
        raise InputError("resume needs out, the folder that holds the checkpoint.")
    return None if out is None else RunFolder(out, resume=resume, overwrite=overwrite)
