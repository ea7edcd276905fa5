"""Least squares on Gaussian 1,000,000 × 100: with the data in memory, and from a cold command."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression, Ridge

import rayopt
from benchmarks import peer_spark
from benchmarks.common import (
    RAYOPT,
    Row,
    as_frame,
    gaussian,
    installed,
    output_of,
    scratch,
    seconds,
    timed,
    weights,
)

ROWS, COLUMNS = 1_000_000, 100
_READ = "import sys, numpy as np, pandas as pd; t = pd.read_parquet(sys.argv[1]); y = t.pop('y'); "
NORMAL_EQUATIONS = """
import sys, numpy as np, pyarrow.parquet as pq
gram = 0
for batch in pq.ParquetFile(sys.argv[1]).iter_batches(8192):
    *X, y = (column.to_numpy() for column in batch.columns)
    block = np.array([*X, np.ones(len(y)), y])
    gram = gram + block @ block.T
print(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).tolist())
"""
_COLD = {
    "pyarrow and NumPy's normal equations": NORMAL_EQUATIONS,
    "NumPy": _READ + "print(np.linalg.lstsq(t.assign(b=1.0).to_numpy(), y)[0].tolist())",
    "scikit-learn": _READ
    + "from sklearn.linear_model import LinearRegression; m = LinearRegression().fit(t, y); "
    "print([*m.coef_.tolist(), float(m.intercept_)])",
    "Dask": "import sys, dask, dask.array as da, pyarrow.parquet as pq; "
    "info = pq.read_metadata(sys.argv[1]); "
    "read = dask.delayed(lambda k: pq.ParquetFile(sys.argv[1]).read_row_group(k).to_pandas()"
    ".assign(b=1.0).to_numpy()); "
    "t = da.vstack([da.from_delayed(read(k), (info.row_group(k).num_rows, info.num_columns + 1), "
    "float) for k in range(info.num_row_groups)]); y = t[:, -2]; "
    "X = da.hstack([t[:, :-2], t[:, -1:]]).rechunk({1: -1}); "
    "print(da.linalg.lstsq(X, y)[0].compute().tolist())",
}


def with_error(took: float, x: np.ndarray, exact: np.ndarray) -> str:
    return f"{seconds(took)} (error {np.linalg.norm(x - exact) / np.linalg.norm(exact):.0e})"


def _warm_peers(
    X: np.ndarray, y: np.ndarray, path: Path
) -> Iterator[tuple[str, float, np.ndarray]]:
    yield (
        "scikit-learn `LinearRegression`",
        *timed(lambda: weights(LinearRegression().fit(X, y))),
    )
    yield (
        "scikit-learn `Ridge`, Cholesky",
        *timed(lambda: weights(Ridge(1e-12, solver="cholesky").fit(X, y)), 5),
    )
    if installed("dask"):
        import dask.array as da

        A = da.from_array(np.column_stack([X, np.ones(ROWS)]), (ROWS // 10, -1)).persist()
        b = da.from_array(y, ROWS // 10).persist()
        yield "Dask `lstsq`", *timed(lambda: da.linalg.lstsq(A, b)[0].compute())
    if installed("pyspark"):
        with peer_spark.spark_table(path, cached=True) as table:
            yield "Spark MLlib", *timed(lambda: peer_spark.least_squares(table), 3)


def least_squares() -> Iterator[Row]:
    X, y = gaussian(ROWS, COLUMNS)
    A = np.column_stack([X, np.ones(ROWS)])
    numpy_time, exact = timed(lambda: np.linalg.lstsq(A, y)[0])
    shared = rayopt.share(X, y)
    rayopt.LinearRegression().fit(shared)
    took, x = timed(lambda: weights(rayopt.LinearRegression().fit(shared)), 5)
    rayopt.shutdown()
    case, ours = "Least squares 1,000,000 × 100, warm", with_error(took, x, exact)
    yield Row(case, ours, f"NumPy `lstsq` {seconds(numpy_time)}", numpy_time / took)
    with scratch() as folder:
        as_frame(X, y).to_parquet(path := folder / "data.parquet", row_group_size=ROWS // 10)
        for name, theirs, x in _warm_peers(X, y, path):
            yield Row(case, ours, f"{name} {with_error(theirs, x, exact)}", theirs / took)
        took, output = timed(
            lambda: output_of([*RAYOPT, "lstsq", path, "--target", "y", "--json"]), 3
        )
        result = json.loads(output)
        ours = with_error(took, np.array([*result["coef"].values(), result["intercept"]]), exact)
        commands = {
            name: ["-c", code]
            for name, code in _COLD.items()
            if name != "Dask" or installed("dask")
        }
        commands |= {"Spark MLlib": [peer_spark.__file__]} if installed("pyspark") else {}
        for name, command in commands.items():
            theirs, output = timed(
                lambda command=command: output_of([sys.executable, *command, path])
            )
            peer = (
                f"{name} {with_error(theirs, np.array(json.loads(output.splitlines()[-1])), exact)}"
            )
            yield Row(
                "The same, a cold command on Parquet",
                ours,
                peer,
                theirs / took,
            )
