"""The linear SVMs to beat, each on all cores and otherwise at its defaults, with C = 1."""

import os
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import peer_spark
from benchmarks.common import as_frame, scratch, timed

_LIBLINEAR_SOLVERS = {"hinge": 3, "squared_hinge": 2}


class Fitted(NamedTuple):
    took: float
    weights: np.ndarray  # a row (w, b) for each class in sorted order; of two, for the last alone


def liblinear(X, y: np.ndarray, loss: str, flags: str = "") -> Fitted:
    """Multicore LIBLINEAR. Putting the rows into its own format is not timed."""
    from liblinear import liblinearutil

    problem = liblinearutil.problem(y, sparse.csr_matrix(X))
    problem.set_bias(1)
    words = f"-s {_LIBLINEAR_SOLVERS[loss]} -B 1 -m {os.cpu_count()} -q {flags}"
    took, model = timed(lambda: liblinearutil.train(problem, words))
    order = np.argsort(model.get_labels())
    rows = [np.append(*model.get_decfun(k)) for k in order.tolist()]
    return Fitted(took, np.array(rows[-1:] if len(rows) == 2 else rows))


def snap(X, y: np.ndarray, loss: str) -> Fitted:
    from snapml import SupportVectorMachine

    X = sparse.csr_matrix(X, dtype=np.float32) if sparse.issparse(X) else X.astype(np.float32)
    model = SupportVectorMachine(loss=loss, fit_intercept=True, n_jobs=os.cpu_count())
    took, _ = timed(lambda: model.fit(X, y))
    coef = np.reshape(model.coef_, (-1, X.shape[1]))
    return Fitted(took, np.column_stack([coef, np.ravel(model.intercept_)]))


def spark(X: np.ndarray, y: np.ndarray, loss: str) -> Fitted:
    assert loss == "hinge"
    with scratch() as folder:
        path = folder / "data.parquet"
        as_frame(X, (y + 1) / 2).to_parquet(path, row_group_size=len(y) // 10)
        with peer_spark.spark_table(path, cached=True) as table:
            took, x = timed(lambda: peer_spark.svm(table, len(y)))
    return Fitted(took, x[None])
