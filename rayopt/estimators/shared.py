"""Arrays that are sent to the cluster once, and then fitted any number of times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from rayopt.errors import InputError, require_count
from rayopt.linear.rows import Rows
from rayopt.linear.sources.arrays import split_rows, with_weight
from rayopt.numerics.arrays import PAST_EXACT, Array, Matrix, as_array
from rayopt.numerics.design import design_of
from rayopt.results.summary import counted
from rayopt.runtime.execute import cluster_cpus
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.store import Stored, store

if TYPE_CHECKING:
    import pandas as pd

Features: TypeAlias = "Matrix | pd.DataFrame"  # or whatever scikit-learn turns into a matrix
# X stays in any of these types, to save memory. Any other becomes the first.
KEPT_TYPES = [
    *(np.float64, np.float32, np.int64, np.int32, np.int16, np.int8),
    *(np.uint32, np.uint16, np.uint8, np.bool_),
]


@dataclass(frozen=True, repr=False)
class SharedData:
    """What `share` returns."""

    blocks: Sequence[Rows | Stored]  # one for each agent
    rows: int
    columns: int
    feature_names: Array | None = None
    labels: Array | None = None  # if y is not numeric: the values that its codes stand for


def row_weights(sample_weight: ArrayLike | None, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = as_array("sample_weight", sample_weight, 1)
    if np.isscalar(sample_weight):
        weights = np.full(rows, weights[0])
    if len(weights) != rows:
        entries = "1 entry" if len(weights) == 1 else f"{len(weights):,} entries"
        raise InputError(
            f"sample_weight has {entries} for {counted(rows, 'row')}. Give one for each."
        )
    if (weights < 0).any():
        raise InputError("sample_weight has negative values. Weights must be at least 0.")
    if not weights.any():
        raise InputError("Every sample weight is zero, so there is nothing to fit.")
    return weights


def share(
    X: Features,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    agents: int | None = None,
    cluster: str | None = None,
) -> SharedData:
    """Cut the rows among `agents`, by default one per CPU, and put them in the cluster's memory.

    Pass the result to an estimator's `fit` in place of X and y.
    """
    names = getattr(X, "columns", None)
    is_named = names is not None and all(isinstance(name, str) for name in names)
    names = np.asarray(names, object) if is_named else None
    X, target = check_array(X, accept_sparse="csr", dtype=KEPT_TYPES), column_or_1d(y)
    check_consistent_length(X, target)
    kind, labels = target.dtype.kind, None
    if not (kind == "f" or (kind in "iu" and np.abs(target).max() < PAST_EXACT)):
        labels, target = np.unique(target, return_inverse=True)
    agents = cluster_cpus(ClusterOptions(cluster)) if agents is None else agents
    require_count("agents", agents)
    target = as_array("y", target, 1)
    rows = with_weight(Rows(design_of(X), target, row_weights(sample_weight, len(target))))
    blocks: Sequence[Rows | Stored] = split_rows(rows, agents)
    if cluster != "inline":
        blocks = [store(block, cluster) for block in blocks]
    return SharedData(blocks, len(rows.y), X.shape[1], names, labels)
