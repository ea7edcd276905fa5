"""What users bring: categories, many columns, a small file, and a folder of small parts."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import dataset, parquet
from scipy import linalg
from sklearn.linear_model import Ridge

import rayopt
from benchmarks.common import (
    RAYOPT,
    Row,
    as_frame,
    flight_table,
    gaussian,
    installed,
    output_of,
    scratch,
    seconds,
    timed,
    watched,
    weights,
)
from benchmarks.least_squares import NORMAL_EQUATIONS, with_error

NUMBERS, CATEGORIES = ["dep_delay", "distance", "air_time"], ["carrier", "origin", "dest"]
TARGET = "arr_delay"
_FORMULA = f"{TARGET} ~ {' + '.join(NUMBERS + CATEGORIES)}"
REPEATS = 30  # of the flights, for 9.8 million rows
_STATSMODELS = (
    "import sys, pandas as pd, statsmodels.formula.api as smf; "
    "print(smf.ols(sys.argv[2], pd.read_csv(sys.argv[1])).fit().summary())"
)


def complete_flights() -> pd.DataFrame:
    return flight_table([TARGET, *NUMBERS, *CATEGORIES, "tailnum"]).reset_index(drop=True)


def _read(path: Path) -> pd.DataFrame:
    columns = [TARGET, *NUMBERS, *CATEGORIES]
    return parquet.read_table(path, columns=columns, read_dictionary=CATEGORIES).to_pandas()


def _glum(path: Path) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    table = _read(path)
    model = GeneralizedLinearRegressor(family="normal", alpha=0, drop_first=True)
    return model.fit(table[NUMBERS + CATEGORIES], table[TARGET]).coef_[: len(NUMBERS)]


def _pyfixest(path: Path) -> np.ndarray:
    from pyfixest import feols

    formula = f"{TARGET} ~ {' + '.join(NUMBERS)} | {' + '.join(CATEGORIES)}"
    return feols(formula, _read(path), "iid", lean=True, copy_data=False).coef()[NUMBERS].to_numpy()


def categories() -> Iterator[Row]:
    """Each side reads the Parquet file. The error is that of the three numbers' slopes."""
    warnings.simplefilter("ignore")
    flights = complete_flights()
    A = pd.get_dummies(flights[NUMBERS + CATEGORIES], drop_first=True).assign(b=1)
    exact = np.linalg.lstsq(A.to_numpy(float), flights[TARGET])[0][: len(NUMBERS)]
    table = pa.Table.from_pandas(flights)
    with scratch() as folder:
        parquet.write_table(pa.concat_tables([table] * REPEATS), path := folder / "all.parquet")
        took, model = timed(lambda: rayopt.fit(path, TARGET, drop="tailnum"), 3)
        case = "9.8 million flights from Parquet, 3 categories, warm"
        ours = with_error(took, model.coef[NUMBERS].to_numpy(), exact)
        for name, peer, tries in (("glum", _glum, 3), ("pyfixest", _pyfixest, 1)):
            if installed(name):
                __import__(name)
                theirs, x = timed(lambda peer=peer: peer(path), tries)
                yield Row(case, ours, f"{name} {with_error(theirs, x, exact)}", theirs / took)
        more, model = timed(lambda: rayopt.fit(path, TARGET), 3)
        yield Row(
            f"The same with tailnum, {len(model.coef) - 1:,} columns",
            f"{seconds(more)}, {model.status} in {model.result.rounds} rounds",
            f"without it {seconds(took)}",
            took / more,
        )
        tenth = folder / "tenth.parquet"
        parquet.write_table(pa.concat_tables([table] * (REPEATS // 10)), tenth)
        less, _ = timed(lambda: rayopt.fit(tenth, TARGET), 3)
        large, small = (
            watched([*RAYOPT, "lstsq", each, "--target", TARGET])[1]["driver"]
            for each in (path, tenth)
        )
        yield Row(
            "The same, against a tenth of the rows",
            f"{seconds(more)}, {large:.0f} MB",
            f"{seconds(less)}, {small:.0f} MB",
            less / more,
        )


def wide() -> Iterator[Row]:
    random = np.random.default_rng(0)
    for columns in (1400, 2000):
        rotation = np.linalg.qr(random.standard_normal((columns, columns)))[0]
        X = (
            random.standard_normal((30_000, columns))
            @ (np.geomspace(1, 1e-3, columns) * rotation).T
        )
        y = X @ random.standard_normal(columns) + random.standard_normal(len(X))
        projected, R = linalg.qr_multiply(np.column_stack([X, np.ones(len(X))]), y)
        exact = linalg.solve_triangular(R, projected)
        took, model = timed(lambda X=X, y=y: rayopt.LinearRegression().fit(X, y), 3)
        theirs, peer = timed(lambda X=X, y=y: Ridge(1e-12, solver="cholesky").fit(X, y), 3)
        yield Row(
            f"Least squares 30,000 × {columns:,}, condition 1e3, warm",
            f"{with_error(took, weights(model), exact)}, {model.result_.status}",
            f"scikit-learn `Ridge`, Cholesky {with_error(theirs, weights(peer), exact)}",
            theirs / took,
        )


def cold_parquet() -> Iterator[Row]:
    """`lstsq` has more peers for this job, and takes much longer."""
    with scratch() as folder:
        as_frame(*gaussian(1_000_000, 100)).to_parquet(
            path := folder / "t.parquet", row_group_size=10**5
        )
        commands = (
            [*RAYOPT, "lstsq", path, "--target", "y"],
            [sys.executable, "-c", NORMAL_EQUATIONS, path],
        )
        ours, theirs = (timed(lambda each=each: output_of(each), 3)[0] for each in commands)
    peer = f"pyarrow and NumPy's normal equations {seconds(theirs)}"
    yield Row(
        "Least squares 1,000,000 × 100, a cold command on Parquet",
        seconds(ours),
        peer,
        theirs / ours,
    )


def small_file() -> Iterator[Row]:
    if not installed("statsmodels"):
        return
    with scratch() as folder:
        complete_flights()[:28_000].drop(columns="tailnum").to_csv(
            path := folder / "t.csv", index=False
        )
        ours, _ = timed(lambda: output_of([*RAYOPT, "lstsq", path, "--target", TARGET]), 5)
        theirs, _ = timed(
            lambda: output_of([sys.executable, "-c", _STATSMODELS, path, _FORMULA]), 5
        )
    peer = f"a statsmodels formula script {seconds(theirs)}"
    yield Row("A cold command on a CSV of 28,000 rows", seconds(ours), peer, theirs / ours)


def small_parts() -> Iterator[Row]:
    table = pa.Table.from_pandas(as_frame(*gaussian(1_000_000, 10)))
    with scratch() as folder:
        dataset.write_dataset(
            table, folder, format="parquet", max_rows_per_file=500, max_rows_per_group=500
        )
        ours, _ = timed(lambda: rayopt.fit(folder, "y"), 5)
        theirs, _ = timed(lambda: dataset.dataset(folder).to_table(), 5)
    peer = f"`pyarrow.dataset` only reading it {seconds(theirs)}"
    yield Row(
        "A folder of 2,000 Parquet parts of 500 rows, warm", seconds(ours), peer, theirs / ours
    )
