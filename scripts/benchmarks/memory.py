"""Peak memory with rows at their stored width, and the cost of spilling them.

With RAYOPT_EARLIER set to the folder of an earlier release, that is a peer too.
"""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.common import RAYOPT, Row, scratch, seconds, timed, watched

_GROUP_ROWS = 250_000
_COLUMNS = 100
_AGENTS = 2
_PLACES = {"inline": ["--cluster", "inline"], "on actors": ["--actors", _AGENTS]}


class _Run(NamedTuple):
    took: float
    peak: float  # MB, of the process that holds the most
    result: dict


def write_table(path: Path, rows: int, dtype: type) -> None:
    """Write uniform bytes or Gaussian doubles, with noisy linear labels."""
    random = np.random.default_rng(0)
    slopes = random.standard_normal(_COLUMNS) / np.sqrt(_COLUMNS)
    fields = [(f"x{k}", pa.from_numpy_dtype(dtype)) for k in range(_COLUMNS)]
    with parquet.ParquetWriter(path, pa.schema([*fields, ("y", pa.int8())])) as writer:
        for _ in range(rows // _GROUP_ROWS):
            if dtype is np.uint8:
                columns = random.integers(0, 256, (_COLUMNS, _GROUP_ROWS), dtype)
            else:
                columns = random.standard_normal((_COLUMNS, _GROUP_ROWS))
            score = slopes @ columns
            y = score - score.mean() > 0.5 * score.std() * random.standard_normal(_GROUP_ROWS)
            writer.write_table(pa.table([*columns, y.astype(np.int8)], schema=writer.schema))


def _run(program: list, *words: object) -> _Run:
    command = [*program, *words, "--target", "y", "--agents", _AGENTS, "--json"]
    took, (output, peaks) = timed(lambda: watched(command))
    return _Run(took, max(peaks["driver"], peaks["actor"]), json.loads(output))


def stored_width() -> Iterator[Row]:
    rows, earlier = 5_000_000, os.environ.get("RAYOPT_EARLIER")
    doubles = 8 * rows * _COLUMNS / 1e6
    with scratch() as folder:
        write_table(folder / "bytes.parquet", rows, np.uint8)
        words = "svm", folder / "bytes.parquet", *_PLACES["inline"]
        ours, case = _run(RAYOPT, *words), "SVM, 5,000,000 × 100 bytes of Parquet, inline"
        peak = f"{case}: peak memory", f"{ours.peak:,.0f} MB"
        yield Row(*peak, f"the rows as doubles, {doubles:,.0f} MB", doubles / ours.peak)
        if earlier:
            program = ["env", f"PYTHONPATH={earlier}", sys.executable, "-P", "-m", "rayopt"]
            theirs = _run(program, *words)
            yield Row(*peak, f"earlier release {theirs.peak:,.0f} MB", theirs.peak / ours.peak)
            peer = f"earlier release {seconds(theirs.took)}"
            yield Row(f"{case}: time", seconds(ours.took), peer, theirs.took / ours.took)


def spilling() -> Iterator[Row]:
    """Each agent's rows take five times its allowance."""
    rows = 1_500_000
    allowance = 8 * rows * _COLUMNS // (5 * _AGENTS)
    jobs = [("SVM", ["svm"], place) for place in _PLACES]
    jobs.append(("Logistic", ["glm", "--family", "logistic"], "inline"))
    with scratch() as folder:
        write_table(folder / "doubles.parquet", rows, np.float64)
        for name, command, place in jobs:
            words = *command, folder / "doubles.parquet", *_PLACES[place]
            roomy, cramped = _run(RAYOPT, *words), _run(RAYOPT, *words, "--memory", allowance)
            if cramped.result["coef"] != roomy.result["coef"]:
                raise RuntimeError(f"{name}, {place}: the allowance has changed the model")
            yield Row(
                f"{name}, 1,500,000 × 100 doubles, five times the allowance, {place}",
                f"{seconds(cramped.took)} ({cramped.peak:,.0f} MB)",
                f"all in memory {seconds(roomy.took)} ({roomy.peak:,.0f} MB)",
                roomy.took / cramped.took,
            )
