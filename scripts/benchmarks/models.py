"""Models beyond a plain fit: absorbed effects, a penalty's path, a GLM, standard errors."""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import rayopt
from benchmarks.common import (
    Row,
    as_frame,
    gaussian,
    installed,
    scratch,
    seconds,
    timed,
    watched,
)
from benchmarks.tables import CATEGORIES, NUMBERS, REPEATS, TARGET, complete_flights

_WORKERS, _FIRMS, _YEARS, _MOVERS = 400_000, 20_000, 10, 0.1
_PANEL = "y ~ x1 + x2 + x3 | worker + firm"
# Each side runs in a process of its own, for its memory, and is timed on its later tries.
_TIMED = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
{}
path, formula, times = sys.argv[1], sys.argv[2], []
for _ in range(4):
    began = time.perf_counter()
    coef = {}
    times.append(time.perf_counter() - began)
print(json.dumps([sorted(times[1:])[1], list(coef)[:3]]))
"""
_OURS = _TIMED.format("import rayopt", "rayopt.fit(path, formula=formula).coef")
_PYFIXEST = _TIMED.format(
    "import pandas, pyfixest",
    "pyfixest.feols(formula, pandas.read_parquet(path), 'iid', lean=True, copy_data=False).coef()",
)


def panel() -> pd.DataFrame:
    random = np.random.default_rng(0)
    firms = [random.integers(_FIRMS, size=_WORKERS)]
    for _ in range(_YEARS - 1):
        moves = random.random(_WORKERS) < _MOVERS
        firms.append(np.where(moves, random.integers(_FIRMS, size=_WORKERS), firms[-1]))
    worker, firm = np.tile(np.arange(_WORKERS), _YEARS), np.concatenate(firms)
    effects = random.normal(size=_WORKERS)[worker] + random.normal(size=_FIRMS)[firm]
    X = random.normal(size=(len(worker), 3)) + effects[:, None] / 2
    y = X @ [1.0, -0.5, 0.25] + effects + random.normal(size=len(worker))
    return pd.DataFrame(X, columns=["x1", "x2", "x3"]).assign(worker=worker, firm=firm, y=y)


def absorbed() -> Iterator[Row]:
    if not installed("pyfixest"):
        return
    with scratch() as folder:
        panel().to_parquet(path := folder / "panel.parquet")
        runs = [watched([sys.executable, "-c", code, path, _PANEL]) for code in (_OURS, _PYFIXEST)]
    (ours, coef), (theirs, other) = (json.loads(output) for output, _ in runs)
    mine, peers = (peaks["driver"] for _, peaks in runs)
    case = "4 million rows from Parquet, 400,000 and 20,000 levels absorbed"
    apart = np.abs(np.subtract(coef, other)).max()
    yield Row(
        f"{case}, warm",
        seconds(ours),
        f"pyfixest {seconds(theirs)}, {apart:.0e} apart",
        theirs / ours,
    )
    yield Row("The same, peak memory", f"{mine:.0f} MB", f"pyfixest {peers:.0f} MB", peers / mine)


def lasso_path() -> Iterator[Row]:
    X, y = gaussian(1_000_000, 100)
    plain, _ = timed(lambda: rayopt.LinearRegression().fit(X, y), 5)
    path, _ = timed(lambda: rayopt.LinearRegression(lasso="auto").fit(X, y), 5)
    case = "A lasso path of 100 values and 5 folds, 1,000,000 × 100"
    yield Row(case, seconds(path), f"one plain fit {seconds(plain)}", plain / path)


def classical_errors() -> Iterator[Row]:
    for rows, columns in ((1_000_000, 100), (30_000, 1000)):
        table = pa.table(as_frame(*gaussian(rows, columns)))
        tries = [
            [
                timed(lambda k=k, t=table: rayopt.fit(t, "y", errors=k))[0]
                for k in ("classical", "none")
            ]
            for _ in range(7)
        ]
        ours, without = np.median(tries, axis=0)
        case = f"Least squares {rows:,} × {columns:,} with classical errors"
        yield Row(case, seconds(ours), f"without them {seconds(without)}", without / ours)


def _glum(path: Path) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    table = parquet.read_table(path, read_dictionary=CATEGORIES).to_pandas()
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    return model.fit(table[NUMBERS + CATEGORIES], table["late"]).coef_[: len(NUMBERS)]


def logistic() -> Iterator[Row]:
    if not installed("glum"):
        return
    warnings.simplefilter("ignore")
    flights = complete_flights().drop(columns="tailnum")
    flights["late"] = (flights.pop(TARGET) > 15).astype(int)
    # A destination whose few flights are all late, or none, would leave no optimum.
    flights = flights[flights.groupby("dest").late.transform("nunique") == 2]
    with scratch() as folder:
        table = pa.concat_tables([pa.Table.from_pandas(flights, preserve_index=False)] * REPEATS)
        parquet.write_table(table, path := folder / "all.parquet")
        ours, model = timed(lambda: rayopt.fit(path, "late", kind="logistic"), 3)
        __import__("glum")
        theirs, coef = timed(lambda: _glum(path), 3)
    apart = np.abs(coef / model.coef[NUMBERS].to_numpy() - 1).max()
    yield Row(
        "Logistic regression on 9.8 million flights from Parquet, warm",
        f"{seconds(ours)}, {model.status}, with standard errors",
        f"glum {seconds(theirs)}, {apart:.0e} apart",
        theirs / ours,
    )
