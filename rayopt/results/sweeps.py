"""A sweep's results, and the folder that keeps each trial as soon as it has ended."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rayopt.errors import InputError
from rayopt.results.files import Json, plain, read_json, reading, write_json
from rayopt.results.folder import make_folder, refuse_strangers, strangers

SWEEP, TRIALS = "sweep.json", "trials"
_OURS = {
    SWEEP,
    TRIALS,
    "figures",
    "report.html",
    "results.csv",
    "rounds.md",
    "rounds.tex",
    "summary.csv",
    "summary.md",
    "summary.tex",
}
# What it took to reach the accuracy.
COSTS = (
    "rounds",
    "messages",
    "bytes",
    "gradient_calls",
    "seconds",
    "time",
    "neighbour_bytes",
    "all_reduces",
    "sum_bytes",
    "driver_bytes",
)
QUARTILES = "_q25", "_q75"  # what follows a cost's name in the summary
METHOD_AXES = ("method", "flow", "method.name", "flow.name")
MEASURES = ("error", "lambda2", "adapted_lambda2", "l2_gain", "l2_bound")
TUNING = ("tuned", "tuned_value", "tuned_settings", "tuning_runs")  # the same for all seeds


def as_toml(settings: Json) -> str:
    """Write settings by dotted key as the inside of a TOML table, such as one of `cases`."""
    return ", ".join(f'"{key}" = {json.dumps(value)}' for key, value in settings.items())


@dataclass(eq=False, repr=False)
class Sweep:
    title: str
    accuracy: float
    settings: list[Json]  # each trial's values on the grid, and its seed
    environment: Json
    trials: dict[int, Json] = field(default_factory=dict)  # each a "row" and a "curve"
    notes: list[str] = field(default_factory=list)

    @property
    def axes(self) -> list[str]:
        return [name for name in self.settings[0] if name != "seed"]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each trial that has ended. A cost is NaN if the accuracy was missed."""
        rows = [
            {"trial": k} | self.settings[k] | self.trials[k]["row"] for k in sorted(self.trials)
        ]
        table = pd.DataFrame(rows)
        table = table.assign(**{name: np.nan for name in COSTS if name not in table})
        return table.astype({name: float for name in (*COSTS, *MEASURES) if name in table})

    def groups(self) -> list[tuple[Json, list[int]]]:
        """Return each point of the grid, and its trials that have ended."""
        found: dict[str, tuple[Json, list[int]]] = {}
        for k in sorted(self.trials):
            point = {axis: self.settings[k][axis] for axis in self.axes}
            found.setdefault(json.dumps(point), (point, []))[1].append(k)
        return list(found.values())

    @property
    def summary(self) -> pd.DataFrame:
        """Per point: each cost's median and quartiles, over trials that reached the accuracy."""
        table, rows = self.table.set_index("trial"), []
        for point, trials in self.groups():
            group = table.loc[trials]
            row = point | {"trials": len(group), "reached": int(group["reached"].sum())}
            for name in COSTS:
                low, middle, high = group[name].quantile([0.25, 0.5, 0.75])
                row |= {name: middle, f"{name}_q25": low, f"{name}_q75": high}
            for name in (
                name for name in ("neighbour_only", "within_theory", "is_flow") if name in group
            ):
                known = group[name].dropna()
                row[name] = bool(known.all()) if len(known) else None
            row |= {name: group[name].iloc[0] for name in TUNING if name in group}
            rows.append(
                row | {name: group[name].quantile(0.5) for name in MEASURES if name in group}
            )
        return pd.DataFrame(rows)


class Identity(NamedTuple):
    """What tells a trial from any other, as plain data."""

    present: object
    former: Sequence[object] = ()  # under which an earlier release may have saved it, tuned less


def _key(definition: object) -> str:
    text = json.dumps(definition, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class SweepFolder:
    def __init__(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        self.path, self.overwrite = Path(path), overwrite
        others = strangers(self.path, _OURS, SWEEP)
        if not overwrite:
            refuse_strangers(self.path, others)

    def begin(
        self, sweep: Sweep, identities: Sequence[Identity], inputs: list[tuple[str, float]]
    ) -> None:
        """Fill in the trials that the folder already has. A grid may grow, but not lose trials.

        `inputs` has, for each trial, a digest of its files and code, and the files' last change.
        """
        self._inputs = inputs
        self._keys = [_key(identity.present) for identity in identities]
        saved = {path.stem: path for path in (self.path / TRIALS).glob("?" * 20 + ".json")}
        former = {_key(each) for identity in identities for each in identity.former}
        outdated = (former & set(saved)) - set(self._keys)
        if not self.overwrite and (lost := set(saved) - set(self._keys) - outdated):
            raise InputError(
                f"{self.path} holds {len(lost)} trials of a different sweep. Choose another "
                "folder, or pass --overwrite to discard them."
            )
        make_folder(self.path / TRIALS)
        for key in saved if self.overwrite else outdated:
            saved[key].unlink()
        plan = {
            name: getattr(sweep, name) for name in ("title", "accuracy", "settings", "environment")
        }
        write_json(self.path / SWEEP, plan | {"keys": self._keys})
        sweep.trials = load_sweep(self.path).trials
        stale = [k for k, trial in sweep.trials.items() if self._is_stale(k, trial)]
        for k in stale:
            del sweep.trials[k]
            self._file(k).unlink(missing_ok=True)
        if count := len(stale) + (0 if self.overwrite else len(outdated)):
            sweep.notes.append(
                f"Saved trials were run again ({count:,}), because a data file, your own code, "
                "the seeds to tune on or rayopt's way of running them had changed."
            )

    def _file(self, index: int) -> Path:
        return self.path / TRIALS / f"{self._keys[index]}.json"

    def _is_stale(self, index: int, trial: Json) -> bool:
        """Whether a saved trial's inputs have changed. One of 0.1.0 has only its file's time."""
        digest, changed = self._inputs[index]
        row = trial["row"]
        if row["status"] == "interrupted" or " Interrupted with " in row.get("message", ""):
            return True  # 0.2.0 saved the trial that Ctrl-C had stopped
        if "inputs" in trial:
            return bool(trial["inputs"] != digest)
        return changed > self._file(index).stat().st_mtime_ns

    def keep(self, index: int, outcome: Json) -> None:
        write_json(self._file(index), outcome | {"inputs": self._inputs[index][0]})


def load_sweep(folder: Path) -> Sweep:
    content = read_json(folder / SWEEP)
    with reading(folder / SWEEP):
        paths = [folder / TRIALS / f"{Path(key).name}.json" for key in content["keys"]]
        sweep = Sweep(*(content[name] for name in ("title", "accuracy", "settings", "environment")))
    sweep.trials = {k: read_json(path) for k, path in enumerate(paths) if path.exists()}
    return sweep
