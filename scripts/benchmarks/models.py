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
_WORKERS_PER_FIRM = 23  # in fixest's benchmarks
_RANDOM_SHARES = {"simple": 1.0, "difficult with 1% of random firms": 0.01, "difficult": 0.0}
# Each side runs in a process of its own, for its memory, and is timed on its later tries: on one
# if that takes over 5 s, and else on the median of three.
_TIMED = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
{}
path, formula, times = sys.argv[1], sys.argv[2], []
for _ in range(4):
    began = time.perf_counter()
    coef = {}
    times.append(time.perf_counter() - began)
    if len(times) == 2 and times[1] > 5:
        break
print(json.dumps([sorted(times[1:])[len(times) // 4], list(coef)[:3]]))
"""
_OURS = _TIMED.format("import rayopt", "rayopt.fit(path, formula=formula).coef")
_PYFIXEST = {
    name: _TIMED.format(
        "import pandas, pyfixest",
        "pyfixest.feols(formula, pandas.read_parquet(path), 'iid', lean=True, copy_data=False"
        f"{setting}).coef()",
    )
    for name, setting in (
        ("pyfixest", ""),
        ("pyfixest with LSMR", ", demeaner=pyfixest.LsmrDemeaner()"),
    )
}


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


def fixest_panel(rows: int, random_share: float) -> pd.DataFrame:
    """A row's firm is its number modulo the number of firms, or for some share of rows random."""
    random, row = np.random.default_rng(0), np.arange(rows)
    workers = rows // _YEARS
    firms = round(workers / _WORKERS_PER_FIRM)
    worker, year = np.divmod(row, _YEARS)
    drawn = random.random(rows) < random_share
    firm = np.where(drawn, random.integers(firms, size=rows), row % firms)
    effects = random.normal(size=workers)[worker] + random.normal(size=firms)[firm]
    x, noise = random.normal(size=(2, rows))
    y = x + effects + random.normal(size=_YEARS)[year] + noise
    return pd.DataFrame({"x": x, "worker": worker, "firm": firm, "year": year, "y": y})


def _beside_pyfixest(case: str, table: pd.DataFrame, formula: str, thin: bool) -> Iterator[Row]:
    """On a `thin` graph pyfixest's default takes thousands of steps or fails, and is left out."""
    peers = list(_PYFIXEST)[thin:]
    with scratch() as folder:
        table.to_parquet(path := folder / "panel.parquet")
        codes = [_OURS, *(_PYFIXEST[peer] for peer in peers)]
        runs = [watched([sys.executable, "-c", code, path, formula]) for code in codes]
    (ours, coef), *others = (json.loads(output) for output, _ in runs)
    mine, *peaks = (peak["driver"] for _, peak in runs)
    for peer, (theirs, other) in zip(peers, others, strict=True):
        apart = np.abs(np.subtract(coef[: len(other)], other)).max()
        found = f"{peer} {seconds(theirs)}, {apart:.0e} apart"
        yield Row(f"{case}, warm", seconds(ours), found, theirs / ours)
    for peer, peak in zip(peers, peaks, strict=True):
        yield Row("The same, peak memory", f"{mine:.0f} MB", f"{peer} {peak:.0f} MB", peak / mine)


def absorbed() -> Iterator[Row]:
    if not installed("pyfixest"):
        return
    case = "4 million rows from Parquet, 400,000 and 20,000 levels absorbed"
    yield from _beside_pyfixest(case, panel(), "y ~ x1 + x2 + x3 | worker + firm", thin=False)
    for millions in (1, 10):
        for name, share in _RANDOM_SHARES.items():
            case = f"Three absorbed effects on {millions} million rows, fixest's case {name}"
            table = fixest_panel(millions * 10**6, share)
            yield from _beside_pyfixest(case, table, "y ~ x | worker + firm + year", share < 1)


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
