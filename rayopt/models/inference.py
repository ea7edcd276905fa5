"""Standard errors from one more pass over the rows, and the tests that follow from them.

The covariance is H⁻¹MH⁻¹, with H the loss's Hessian. M is H itself, or the sum of the outer
products of the rows' scores, or of the clusters'. All is in standardised coordinates.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from rayopt.arrays import FLAT, Array, dense
from rayopt.data.columns.values import hashes
from rayopt.linalg.coded import Coded
from rayopt.linalg.design import Design, Rows
from rayopt.linalg.scaling import Coordinates
from rayopt.models.training import Training
from rayopt.rounds import Rounds
from rayopt.threads import in_threads

MOST_COLUMNS = 5000  # past this, the matrices cost more than the fit
LEVEL = 0.95  # of the confidence intervals
_INVOLVED = 1e-10  # an unknown's squared share in the null space, above the eigenvectors' rounding
_PIECES = 16  # blocks' sums by cluster that are kept apart before they are added up


@dataclass(frozen=True)
class Inference:
    errors: Array  # of (w, b); NaN where a coefficient is not estimable
    rows: int  # that have any weight
    df_residual: int
    df: float  # of the t distribution; infinite for the normal one
    clusters: tuple[int, ...] = ()
    wald: tuple[float, int] | None = None  # F that every slope is zero, and how many there are


@dataclass(frozen=True)
class _ByCluster:
    """Sums of scores. A cluster may span agents, so they are squared only once all are added."""

    pieces: tuple[tuple[Array, Array], ...] = ()  # keys, and a row for each

    def __add__(self, other: "_ByCluster") -> "_ByCluster":
        both = _ByCluster(self.pieces + other.pieces)
        return both.compact() if len(both.pieces) > _PIECES else both

    def compact(self) -> "_ByCluster":
        if not self.pieces:
            return self
        keys, rows = map(np.concatenate, zip(*self.pieces, strict=True))
        distinct, members = _members(keys, np.ones(len(keys)))
        return _ByCluster(((distinct, members @ rows),))


def _members(keys: Array, values: Array) -> tuple[Array, Any]:
    distinct, codes = np.unique(keys, return_inverse=True)
    shape = len(distinct), len(keys)
    return distinct, sparse.csr_array((values, (codes, np.arange(len(keys)))), shape)


@dataclass(frozen=True)
class _Sums:
    hessian: Array
    outer: Array  # of the rows' scores, for robust errors
    clusters: tuple[_ByCluster, ...]  # by each column, and for two, by their pairs
    rows: int

    def __add__(self, other: "_Sums") -> "_Sums":
        clusters = tuple(map(operator.add, self.clusters, other.clusters))
        hessian = self.hessian + other.hessian
        return _Sums(hessian, self.outer + other.outer, clusters, self.rows + other.rows)


def _blocks(training: Training, ways: int, agent: int) -> Iterator[tuple[Rows, Array | None]]:
    contents = training.contents
    if not training.loss.classifies:
        if ways:
            yield from contents.clustered[agent]()
        else:
            yield from ((rows, None) for rows in contents.again[agent]())
        return
    rows = training.rows[agent]
    keys = [own for _, own in contents.clustered[agent]()] if ways else []
    if len(rows.y):
        yield rows._replace(y=training.target(rows, 1)), np.vstack(keys) if keys else None


def _agent_sums(
    training: Training, x: Array, T: Coordinates, kind: str, ways: int, agent: int
) -> _Sums:
    loss, zeros = training.loss, np.zeros((len(x), len(x)))
    groupings = 2 * ways - 1 if ways else 0
    total = _Sums(zeros, np.zeros(()), (_ByCluster(),) * groupings, 0)
    for (X, y, given), keys in _blocks(training, ways, agent):
        weights = np.ones(len(y)) if given is None else given
        design = Design(X, training.intercept)
        fitted = design.scores(x)
        slopes = weights * loss.derivative(fitted, y)
        hessian = design.gram(weights * loss.second_derivative(fitted, y), T)
        outer = design.gram(slopes**2, T) if kind == "robust" else np.zeros(())
        clusters = []
        if keys is not None:
            own = list(keys.T)
            own += [hashes(own[0]).view(np.int64) + own[1]] if ways == 2 else []
            plain = X.tocsr() if isinstance(X, Coded) else X
            for each in own:
                distinct, members = _members(each, slopes)
                sums = dense(members @ plain)
                sums = np.column_stack([sums, members.sum(axis=1)]) if design.intercept else sums
                weighed = np.isin(distinct, each[weights > 0]) if given is not None else slice(None)
                clusters.append(_ByCluster(((distinct[weighed], T.adjoint(sums[weighed])),)))
        total += _Sums(hessian, outer, tuple(clusters), int(np.count_nonzero(weights)))
    return replace(total, clusters=tuple(own.compact() for own in total.clusters))


def _middle(sums: _Sums, kind: str, freedom: int) -> tuple[Array, tuple[int, ...]]:
    """M with statsmodels' small-sample factors, and the number of clusters in each grouping."""
    if kind != "cluster":
        return (sums.hessian if kind == "classical" else sums.outer * sums.rows / freedom), ()
    total, counts = np.zeros(sums.hessian.shape), []
    for sign, own in zip((1, 1, -1), sums.clusters, strict=False):
        ((_, scores),) = own.compact().pieces
        counts.append(len(scores))
        total += sign * len(scores) / max(len(scores) - 1, 1) * scores.T @ scores
    return total * (sums.rows - 1) / freedom, tuple(counts[:2])


def _wald(z: Array, covariance: Array, rank: int) -> tuple[float, int] | None:
    """None if the covariance is singular among the estimable slopes, as with few clusters."""
    values, vectors = np.linalg.eigh(covariance)
    if not (rank and values[-rank] > FLAT * values[-1]):
        return None
    return float(np.sum((z @ vectors[:, -rank:]) ** 2 / values[-rank:])) / rank, rank


def _inference(
    x: Array, T: Coordinates, intercept: bool, kind: str, rank: int | None, sums: _Sums
) -> Inference | str:
    """Or why there is none. `rank` is known from an exact least-squares solve."""
    values, vectors = np.linalg.eigh(sums.hessian)
    seen = int(np.count_nonzero(values > FLAT * values[-1]))
    least_squares = rank is not None
    rank = seen if rank is None else rank
    freedom = sums.rows - rank
    if freedom <= 0:
        return "no degree of freedom is left"
    if rank > seen:
        return "the columns are too nearly dependent for them"
    middle, clusters = _middle(sums, kind, freedom)
    if min(clusters, default=2) < 2:
        return "there is only one cluster"
    null, kept = np.hsplit(vectors, [len(values) - rank])
    inverse = kept / values[len(values) - rank :] @ kept.T
    covariance = inverse @ middle @ inverse
    variances = T.forward(T.forward(covariance).T).diagonal()
    # A coefficient is estimable if its own row of T has no part in the null space.
    rows_of_T = np.square(T.forward(np.eye(len(x)))).sum(axis=0)
    moved = np.square(T.forward(null.T)).sum(axis=0)
    estimable = (moved < _INVOLVED * rows_of_T) & (variances > 0)
    errors = np.sqrt(np.where(estimable, variances, np.nan))
    slopes = slice(len(x) - intercept)
    wald = _wald(T.locate(x + T.shift)[slopes], covariance[slopes, slopes], rank - intercept)
    df = min(clusters) - 1 if clusters else freedom
    return Inference(errors, sums.rows, freedom, df if least_squares else math.inf, clusters, wald)


def by_a_pass(
    training: Training, x: Array, T: Coordinates, kind: str, ways: int, rank: int | None
) -> Rounds[Inference | str]:
    team = training.team
    sums = in_threads(partial(_agent_sums, training, x, T, kind, ways), range(len(team)))
    size = sum(
        (own.hessian.nbytes + own.outer.nbytes) // 2
        + sum(rows.nbytes for each in own.clusters for _, rows in each.pieces)
        for own in sums
    )
    conclude = partial(_inference, x, T, training.intercept, kind, rank)
    return (yield from team.merge(sums, operator.add, conclude, size))


def figures(found: Inference, names: list[str], x: Array) -> dict[str, Any]:
    """The summary's part. `names` has "(intercept)" last, whether or not x has one."""
    special = scipy.special
    with np.errstate(all="ignore"):
        t = np.abs(x / found.errors)
    if found.df < math.inf:
        p, reach = 2 * special.stdtr(found.df, -t), special.stdtrit(found.df, (1 + LEVEL) / 2)
    else:
        p, reach = 2 * special.ndtr(-t), special.ndtri((1 + LEVEL) / 2)
    intervals = np.column_stack([x - reach * found.errors, x + reach * found.errors])
    return {
        "standard_errors": dict(zip(names, found.errors.tolist(), strict=False)),
        "p_values": dict(zip(names, p.tolist(), strict=False)),
        "confidence_intervals": dict(zip(names, intervals.tolist(), strict=False)),
        "df_residual": found.df_residual,
    }


def overall_test(found: Inference) -> dict[str, Any]:
    if found.wald is None or found.df == math.inf:
        return {}
    f, slopes = found.wald
    p = float(scipy.special.fdtrc(slopes, found.df, f))
    return {"f": f, "f_df": [slopes, int(found.df)], "f_p_value": p}
