"""Standard errors, and the tests that follow from them.

A direct solve already knows the classical ones. Any others take one more pass over the rows. Their
covariance is H⁻¹MH⁻¹, with H the loss's Hessian. M is H times the dispersion, or the sum of the
outer products of the rows' scores, or of the clusters'. All is in standardised coordinates.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from rayopt.costs.linear import LinearCost
from rayopt.linear.clusters import Clustered, ClusterSums, Scores, clustered
from rayopt.linear.least_squares.absorbing import Absorbed
from rayopt.linear.least_squares.direct import ExactFit, merged
from rayopt.linear.multinomial import Multinomial
from rayopt.linear.options import MOST_WITH_ERRORS, ErrorKind, ModelOptions
from rayopt.linear.rows import Rows
from rayopt.linear.stored import INTERCEPT, StoredModel
from rayopt.linear.training import Prepared, Training
from rayopt.losses.squared import Squared
from rayopt.methods.base import Outcome
from rayopt.numerics.arrays import EPS, FLAT, Array
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.events import Warned

LEVEL = 0.95  # of the confidence intervals
# A coefficient is not estimable if its share of the null space is over one of these.
_OVER_ROUNDING = 1e4  # times the eigenvectors' rounding
_SURELY_INVOLVED = 1e-5  # however great that rounding is
_NEGATIVE = 1e-11  # of the greatest eigenvalue of M: a negative one past this is no rounding
_NO_FREEDOM = "no degree of freedom is left"
_REPAIRED = (
    "The two-way clustered covariance was not positive semi-definite, so its negative eigenvalues "
    "are set to zero, as in fixest. That enlarges the standard errors, by an amount that depends "
    "on the columns' units. It is common with few clusters, or with dummies for them."
)


@dataclass(frozen=True)
class Inference:
    errors: Array  # a row of (w, b) for each model; NaN where a coefficient is not estimable
    rows: int  # that have any weight
    df_residual: int
    df: float  # of the t distribution; infinite for the normal one
    clusters: tuple[int, ...] = ()
    wald: tuple[float, int] | None = None  # F that every slope is zero, and how many there are
    covariance: Array | None = None  # of `errors`' coefficients, row after row
    dispersion: float | None = None  # where a GLM has one
    repaired: bool = False  # whether the covariance had negative eigenvalues


@dataclass(frozen=True)
class _Sums:
    hessian: Array
    outer: Array  # of the rows' scores, for robust errors
    rows: int = 0
    pearson: float = 0.0  # χ², if the loss has a dispersion

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.hessian + other.hessian,
            self.outer + other.outer,
            self.rows + other.rows,
            self.pearson + other.pearson,
        )

    @property
    def nbytes(self) -> int:
        return (self.hessian.nbytes + self.outer.nbytes) // 2


@dataclass(frozen=True)
class _Covariance:
    """The covariance that is wanted: how to sum it over rows, and what follows from the sums."""

    x: Array  # one set of (w, b); for a multinomial, several
    T: Coordinates
    contrasts: Array  # from those sets to the model's
    intercept: bool
    kind: ErrorKind
    idle: Array  # the columns that explain nothing, and so are left out of the model
    whole: bool  # whether the covariance is wanted, or only its diagonal
    dispersed: bool
    rank: int | None  # known from a direct solve of least squares
    # The parameters that absorbed effects count for: in all, and in the clusters' factor.
    absorbed: tuple[int, int] | None

    def block_sums(self, cost: LinearCost | Multinomial) -> _Sums:
        x, T, kind = self.x, self.T, self.kind.name
        outer, pearson = np.zeros(()), 0.0
        slopes = cost.row_slopes(x) if kind == "robust" or self.dispersed else np.zeros((0, 0))
        if kind == "robust":
            outer = cost.design.block_gram(
                lambda a, b: slopes[:, a] * slopes[:, b], slopes.shape[1], T
            )
        if self.dispersed and isinstance(cost, LinearCost):
            information = cost.weights * cost.loss.information(cost.scores(x), cost.y)
            pearson = float(
                np.sum(slopes[:, 0] ** 2 / np.where(information > 0, information, np.inf))
            )
        if self.dispersed and kind == "classical":
            hessian = cost.design.gram(information, T)
        else:
            hessian = cost.standardised_hessian(x, T)
        return _Sums(hessian, outer, int(np.count_nonzero(cost.weights)), pearson)

    def _middle(self, clustered: Clustered | None, sums: _Sums, rank: int) -> Array:
        """M with its small-sample factors: statsmodels', and with absorbed effects fixest's."""
        absorbed, beside_clusters = self.absorbed or (0, 0)
        if clustered is not None:
            return clustered.outer * (sums.rows - 1) / (sums.rows - rank - beside_clusters)
        if self.kind.name == "robust":
            return sums.outer * sums.rows / (sums.rows - rank - absorbed)
        return sums.hessian * (sums.pearson / (sums.rows - rank) if self.dispersed else 1)

    def _as_coefficients(self, z: Array) -> Array:
        """Each row of displacements, as the model's coefficients."""
        right = self.T.right.copy()
        right[self.idle] = 0.0  # their coefficients stay at zero, and take no intercept with them
        sets = replace(self.T, right=right).forward(
            z.reshape(len(z), self.contrasts.shape[1], len(right))
        )
        return (self.contrasts @ sets).reshape(len(z), len(self.contrasts) * len(right))

    def inference(self, clustered: Clustered | None, sums: _Sums) -> Inference | str:
        """Return the errors and tests, or the reason why there are none."""
        x, T, forward = self.x, self.T, self._as_coefficients
        values, vectors = np.linalg.eigh(sums.hessian)
        seen = int(np.count_nonzero(values > FLAT * values[-1]))
        rank = seen if self.rank is None else self.rank
        freedom = sums.rows - rank - (self.absorbed or (0, 0))[0]
        from_residuals = self.dispersed or self.rank is not None or self.kind.name != "classical"
        if freedom <= 0 and from_residuals:
            return _NO_FREEDOM
        if rank > seen:
            return "the columns are too nearly dependent for them"
        middle = self._middle(clustered, sums, rank)
        clusters = clustered.counts[:2] if clustered else ()
        if min(clusters, default=2) < 2:
            return "there is only one cluster"
        null, kept = np.hsplit(vectors, [len(values) - rank])
        inverse = kept / values[len(values) - rank :] @ kept.T
        standardised = inverse @ middle @ inverse
        covariance = forward(forward(standardised).T)
        # A coefficient is estimable if its own row of T has no part in the null space.
        rounding = EPS * max(values[-1] / values[-rank], T.cancellation().max())
        involved = min(_OVER_ROUNDING * rounding, _SURELY_INVOLVED)
        moved, sizes = (np.square(forward(rows)).sum(axis=0) for rows in (null.T, np.eye(len(x))))
        estimable = moved < involved**2 * sizes
        repaired = len(clusters) == 2 and _is_indefinite(middle)
        if repaired:
            lacking = _negative_part(covariance, estimable)
            covariance += lacking.T @ lacking
            if self.rank is not None:  # for the F test
                lacking = replace(T, shift=0 * T.shift).locate(lacking)
                standardised += lacking.T @ lacking
        known = estimable & (covariance.diagonal() > 0)
        errors = np.sqrt(np.where(known, covariance.diagonal(), np.nan))
        found = Inference(
            errors.reshape(len(self.contrasts), -1),
            sums.rows,
            freedom,
            math.inf,
            clusters,
            covariance=covariance if self.whole else None,
            dispersion=sums.pearson / freedom if self.dispersed else None,
            repaired=repaired,
        )
        if self.rank is None:
            return found
        slopes = slice(len(x) - self.intercept)
        wald = _wald(
            T.locate(x + T.shift)[slopes], standardised[slopes, slopes], rank - self.intercept
        )
        return replace(found, df=min(clusters) - 1 if clusters else freedom, wald=wald)


def _is_indefinite(matrix: Array) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] < -_NEGATIVE * values[-1])


def _negative_part(covariance: Array, among: Array) -> Array:
    """N for which adding NᵀN sets the negative eigenvalues to zero, `among` some coefficients.

    Cameron, Gelbach and Miller, "Robust inference with multiway clustering". LAPACK keeps the
    digits of small variances beside large ones if the large come first, for units up to 1e20 apart.
    """
    order = np.flatnonzero(among)
    order = order[np.argsort(-np.abs(covariance.diagonal()[order]))]
    values, vectors = scipy.linalg.eigh(covariance[np.ix_(order, order)], driver="evd")
    negative = values < 0
    part = np.zeros((negative.sum(), len(covariance)))
    part[:, order] = (vectors[:, negative] * np.sqrt(-values[negative])).T
    return part


def _wald(z: Array, covariance: Array, rank: int) -> tuple[float, int] | None:
    """F that z is zero; None if the covariance is singular among its estimable parts."""
    values, vectors = np.linalg.eigh(covariance)
    if not (rank and values[-rank] > FLAT * values[-1]):
        return None
    return float(np.sum((z @ vectors[:, -rank:]) ** 2 / values[-rank:])) / rank, rank


@dataclass(frozen=True)
class _Passes:
    """Passes over the agents' rows at the solution."""

    training: Training[object]
    absorbed: Absorbed | None
    wanted: _Covariance

    def _costs(
        self, agent: int, needed: Callable[[Array], Array] | None = None
    ) -> Iterator[tuple[LinearCost | Multinomial, Rows]]:
        """An agent's rows as costs, a block at a time; perhaps only those of `needed` clusters."""
        training = self.training
        blocks: Iterable[Rows]
        if needed and self.absorbed:
            blocks = self.absorbed.some_rows(agent, needed)
        else:
            blocks = training.rows[agent : agent + 1] or training.contents.again[agent]()
        ruled_out = training.ruled_out[agent : agent + 1]
        for rows in filter(len, blocks):
            block = replace(training, held=[rows], ruled_out=ruled_out)
            yield block.smooth_costs(training.contests[0])[0], rows

    def _scores(self, cost: LinearCost | Multinomial, rows: Rows) -> Scores:
        assert rows.clusters is not None
        layout = self.training.contents.layout
        few_entries = bool(layout.sparse or layout.coding) and not self.absorbed
        scores = Scores(cost.design, cost.row_slopes(self.wanted.x), rows.clusters, few_entries)
        return scores.take(np.flatnonzero(cost.weights))

    def first(self, by_cluster: ClusterSums | None, agent: int) -> _Sums:
        size = len(self.wanted.x)
        total = _Sums(np.zeros((size, size)), np.zeros(()))
        for cost, rows in self._costs(agent):
            total += self.wanted.block_sums(cost)
            if by_cluster is not None:
                by_cluster.add(self._scores(cost, rows))
        return total

    def again(self, agent: int, needed: Callable[[Array], Array] | None) -> Iterator[Scores]:
        return (self._scores(cost, rows) for cost, rows in self._costs(agent, needed))

    def inference(self) -> Rounds[Inference | str]:
        team, wanted = self.training.team, self.wanted
        columns, agents = len(wanted.kind.columns), range(len(team))
        by_cluster = [ClusterSums(columns, team.count) for _ in agents if columns]
        sums = in_threads(self.first, by_cluster or [None] * len(team), agents)
        outer = None
        if columns:
            outer = yield from clustered(
                team, by_cluster, self.again, wanted.T, len(wanted.x), alike=bool(self.absorbed)
            )
        found = yield from merged(team, sums, partial(wanted.inference, outer))
        if isinstance(found, Inference) and found.repaired:
            team.announce(Warned(_REPAIRED))
        return found


def _classical(fit: ExactFit, intercept: bool, absorbed: int) -> Inference | str:
    """The classical errors of least squares, from what the direct solve already knows."""
    freedom, slopes = fit.rows - fit.rank - absorbed, fit.rank - intercept
    if freedom <= 0:
        return _NO_FREEDOM
    assert fit.unit_errors is not None
    errors = np.where(fit.unit_errors > 0, fit.unit_errors, np.nan)
    errors[fit.dependent] = np.nan
    if intercept and fit.intercept_moves:
        errors[-1] = np.nan
    variance, wald = 2 * fit.value / freedom, None
    if slopes and variance:
        total = (fit.moments.squares if intercept else fit.moments.uncentred_squares)[-1]
        wald = float((total - 2 * fit.value) / slopes / variance), slopes
    covariance = None if fit.unit_covariance is None else fit.unit_covariance * variance
    return Inference(
        errors[None] * np.sqrt(variance), fit.rows, freedom, freedom, (), wald, covariance
    )


def _obstacle(training: Training[object], model: StoredModel, outcome: Outcome) -> str | None:
    lower, upper = training.penalty.limits(training.width)
    if training.penalty.shrinks:
        return "a penalty biases the coefficients"
    if ((model.weights <= lower) | (model.weights >= upper)).any():
        return "a bound is active"
    if not training.method.merges:
        return f"they need a d×d matrix, which {training.method.name} does not gather"
    return None if outcome.status == "converged" else "the fit has not converged"


def infer(
    prepared: Prepared,
    training: Training[object],
    outcome: Outcome,
    model: StoredModel,
    options: ModelOptions,
) -> Rounds[Inference | str]:
    """The standard errors, or why there are none. `training` lacks any separated rows."""
    obstacle, kind = _obstacle(training, model, outcome), ErrorKind.of(options.errors)
    if obstacle:
        return obstacle
    exact, absorbed = prepared.direct.fit if prepared.direct else None, prepared.absorbed
    if exact and (kind.name == "classical" or not training.size):
        return _classical(exact, training.intercept, absorbed.parameters() if absorbed else 0)
    if len(outcome.x) > MOST_WITH_ERRORS or (isinstance(training.loss, Squared) and not exact):
        return "there are too many columns for their matrix"
    wanted = _Covariance(
        outcome.x,
        training.coordinates(training.columns.moments, 0.0, scaled=True),
        training.contrasts,
        training.intercept,
        kind,
        # Among all the rows: a column that separates may be constant among the rest.
        np.flatnonzero(prepared.training.columns.moments.idle(training.intercept)),
        len(outcome.x) <= options.most_in_covariance,
        training.loss.dispersed and not exact,
        exact.rank if exact else None,
        (absorbed.parameters(), absorbed.parameters(clustered=True)) if absorbed else None,
    )
    return (yield from _Passes(training, absorbed, wanted).inference())


def wald_tests(estimates: Array, errors: Array, df: float) -> dict[str, Array]:
    """Test whether each coefficient is zero: by t, or by z if `df` is infinite."""
    special = scipy.special
    with np.errstate(all="ignore"):
        statistic = estimates / errors
    if df < math.inf:
        p, reach = 2 * special.stdtr(df, -np.abs(statistic)), special.stdtrit(df, (1 + LEVEL) / 2)
    else:
        p, reach = 2 * special.ndtr(-np.abs(statistic)), special.ndtri((1 + LEVEL) / 2)
    lower, upper = estimates - reach * errors, estimates + reach * errors
    return {"statistic": statistic, "p_value": p, "lower": lower, "upper": upper}


def figures(found: Inference, model: StoredModel) -> dict[str, object]:
    """The summary's errors and tests, keyed as `coef` is. A multinomial's first class has none."""
    x = np.column_stack([model.weights, model.intercepts])[:, : found.errors.shape[1]]
    tests = wald_tests(x, found.errors, found.df)

    def keyed(rows: Array) -> dict[str, object]:
        named = [dict(zip([*model.columns, INTERCEPT], row, strict=False)) for row in rows.tolist()]
        return named[0] if len(named) == 1 else dict(zip(model.labels[1:], named[1:], strict=True))

    return {
        "standard_errors": keyed(found.errors),
        "p_values": keyed(tests["p_value"]),
        "confidence_intervals": keyed(np.stack([tests["lower"], tests["upper"]], axis=-1)),
        "df_residual": found.df_residual,
        "df_tests": int(found.df) if found.df < math.inf else None,
    } | ({"covariance_repaired": True} if found.repaired else {})


def overall_test(found: Inference) -> dict[str, object]:
    """The summary's metrics of the whole model: F for least squares, or a GLM's dispersion."""
    if found.dispersion is not None:
        return {"dispersion": found.dispersion}
    if found.wald is None:
        return {}
    f, slopes = found.wald
    p = float(scipy.special.fdtrc(slopes, found.df, f))
    return {"f": f, "f_df": [slopes, int(found.df)], "f_p_value": p}
