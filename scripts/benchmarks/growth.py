"""Print each option's peak memory and passes over the data, at some rows and at ten times as many.

From scripts/: python -m benchmarks.growth [ROWS]. The memory is what Python and NumPy allocate.
"""

import sys
import tracemalloc
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import rayopt
from benchmarks.common import scratch
from rayopt.data.sources.shard import Shard

_PLAIN = "y ~ x + z"
OPTIONS: dict[str, dict[str, Any]] = {
    "least squares": {},
    "weights and an offset": {"weight": "w", "offset": "w"},
    "bounds": {"bounds": (0, 0.5)},
    "lasso auto": {"lasso": "auto"},
    "a category": {"formula": f"{_PLAIN} + C(a)"},
    "robust errors": {"errors": "robust"},
    "one-way clusters": {"errors": "cluster:a"},
    "two-way clusters": {"errors": "cluster:a,b"},
    "one absorbed effect": {"formula": f"{_PLAIN} | b"},
    "two absorbed effects": {"formula": f"{_PLAIN} | a + b"},
    "logistic": {"formula": "high ~ x + z", "kind": "logistic"},
}


def table(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x, z, noise = random.normal(size=(3, rows))
    levels = {"a": random.integers(300, size=rows), "b": random.integers(10_000, size=rows)}
    numbers = {"x": x, "z": z, "w": random.uniform(1, 2, rows), "y": x + noise}
    return pd.DataFrame(numbers | levels).assign(high=1 * (x + noise > 0))


def measured(path: Path, options: dict[str, Any]) -> str:
    with mock.patch.object(Shard, "batches", autospec=True, side_effect=Shard.batches) as passes:
        tracemalloc.start()
        rayopt.fit(path, **{"formula": _PLAIN} | options, cluster="inline", agents=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB, {passes.call_count} passes"


def main(rows: int) -> None:
    warnings.simplefilter("ignore")
    with scratch() as folder:
        paths = [folder / "some.parquet", folder / "more.parquet"]
        for path, count in zip(paths, (rows, 10 * rows), strict=True):
            table(count).to_parquet(path, row_group_size=100_000)
        rayopt.fit(paths[0], formula=_PLAIN, cluster="inline")  # imports are not to be counted
        print(f"| option | {rows:,} rows | {10 * rows:,} rows |\n|---|---|---|")
        for name, options in OPTIONS.items():
            cells = (measured(path, options) for path in paths)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
