"""One worker's share of a fit: what its agents hold of their rows, and what all agree on."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np

from rayopt.costs import L1
from rayopt.costs.linear import FactoredLeastSquares, LinearCost
from rayopt.linear.columns import Columns, Sketch
from rayopt.linear.multinomial import Multinomial, contrasts_of
from rayopt.linear.pairs import MOST_PAIRED, by_votes, pairs_of
from rayopt.linear.penalty import Penalty
from rayopt.linear.rows import Contents, Rows
from rayopt.losses import Loss
from rayopt.methods.base import Method, Outcome, Solver
from rayopt.numerics.arrays import Array
from rayopt.numerics.factor import Factor
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team

if TYPE_CHECKING:
    from rayopt.linear.least_squares.absorbing import Absorbed
    from rayopt.linear.least_squares.direct import DirectSolver

Held = TypeVar("Held", covariant=True)
# What one model tells apart: a class from the rest, or the second of two from the first.
Contest: TypeAlias = int | tuple[int, int] | None


@dataclass(frozen=True)
class Training(Generic[Held]):
    team: Team
    method: Method
    loss: Loss
    penalty: Penalty
    intercept: bool
    contents: Contents
    # For each agent, what its solver's accumulator made of its rows. With classes these are `Rows`
    # whose y holds the classes' indices, and whose weights are their prices.
    held: Sequence[Held] = ()
    classes: Sequence[str] = ()
    ruled_out: Sequence[Array] = ()  # for each agent, the margins that `separation` has removed
    class_prices: Sequence[float] = ()  # by which each class's weights have been multiplied

    @property
    def rows(self) -> list[Rows]:
        """Each agent's rows; none if the solver keeps only sums."""
        return [rows for rows in self.held if isinstance(rows, Rows)]

    @property
    def columns(self) -> Columns:
        assert self.contents.statistics is not None, "they have not been pooled yet"
        return self.contents.statistics

    @property
    def width(self) -> int:
        return len(self.contents.columns)

    @property
    def size(self) -> int:
        return self.width + self.intercept

    @property
    def joint_classes(self) -> int:
        """How many classes are fitted as one multinomial model; 0 for any other model."""
        return len(self.classes) if self.loss.joint and len(self.classes) > 2 else 0

    @property
    def paired(self) -> bool:
        """Whether each pair of classes has a model."""
        kernel_svm = self.loss.is_svm and self.contents.mapped is not None
        return kernel_svm and 2 < len(self.classes) <= MOST_PAIRED

    @property
    def scored_classes(self) -> Sequence[int]:
        """The classes that have a score. Of two, only the positive one has."""
        return [1] if len(self.classes) == 2 else range(len(self.classes))

    @property
    def contests(self) -> Sequence[Contest]:
        """For each model, the classes that it tells apart, unless it is the only model of all."""
        if self.joint_classes or not self.classes:
            return [None]
        return pairs_of(len(self.classes)) if self.paired else self.scored_classes

    @property
    def contrasts(self) -> Array:
        """The matrix that takes a solver's sets of (w, b) to the model's."""
        if not self.joint_classes:
            return np.eye(len(self.contests))
        contrasts = contrasts_of(self.joint_classes, bool(self.penalty.lasso))
        return contrasts if self.penalty.shrinks else contrasts - contrasts[0]

    def coefficients(self, outcomes: Sequence[Outcome]) -> tuple[Array, Array]:
        """A row of w, and a b, for each model. Unpenalised, a multinomial's first is zero."""
        x = np.reshape([outcome.x for outcome in outcomes], (self.contrasts.shape[1], self.size))
        x = self.contrasts @ x if self.joint_classes else x
        w = np.array([self.penalty.project(row[: self.width]) for row in x])
        b = x[:, -1] if self.intercept else np.zeros(len(x))
        if self.penalty.bounds is None:
            idle = w * self.columns.moments.idle(self.intercept)
            w, b = w - idle, b + idle @ self.columns.moments.mean
        if self.joint_classes and self.penalty.lasso:
            b = b - b.mean()
        return w + 0.0, b  # −0 becomes 0

    def scores(self, rows: Rows, outcomes: Sequence[Outcome]) -> Array:
        """Return the rows' scores as `StoredModel.scores` would, but for any offset."""
        w, b = self.coefficients(outcomes)
        scores = rows.X.scores(w.T) + b
        return by_votes(scores) if self.paired else scores

    def target(self, rows: Rows, contest: Contest) -> Array:
        """The y that the loss takes: in a contest, 1 for its positive class and −1 for others."""
        positive = contest[1] if isinstance(contest, tuple) else contest
        return rows.y if positive is None else np.where(rows.y == positive, 1.0, -1.0)

    def smooth_costs(
        self, contest: Contest, pins: Array | float = 0.0
    ) -> Sequence[LinearCost | Multinomial]:
        """Each agent's loss and its share of the ridge, to which `pins` add."""
        ridge = (self.penalty.curvature(self.width, self.intercept) + pins) / self.team.count

        def cost(held: object, ruled_out: Array | None) -> LinearCost | Multinomial:
            if isinstance(held, Factor):
                return FactoredLeastSquares(held, self.intercept, ridge)
            assert isinstance(held, Rows)
            design = held.X.with_intercept(self.intercept)
            if self.joint_classes:
                contrasts = contrasts_of(self.joint_classes, bool(self.penalty.lasso))
                return Multinomial(design, held.y, held.all_weights, contrasts, ridge, ruled_out)
            y = self.target(held, contest)
            return LinearCost(design, y, self.loss, held.weights, ridge, held.offset)

        return [cost(*pair) for pair in zip_longest(self.held, self.ruled_out)]

    def lasso_share(self) -> L1:
        """One agent's share of the lasso."""
        weights = self.penalty.weights(self.width, self.intercept) / self.team.count
        weights = np.tile(weights, self.joint_classes or 1)
        return L1(weights, len(weights))

    def pool_columns(self) -> Rounds[Columns]:
        """Agree on the columns from sums the size of x, unless that has been done."""

        def sketch(agent: int, held: object) -> Sketch:
            if isinstance(held, Factor):
                return Sketch.of_factor(agent, held)
            assert isinstance(held, Rows)
            # An SVM's ridge settles how copies share their weight, so they need not be found.
            return Sketch.of_rows(None if self.loss.is_svm else agent, held.X, held.y, held.weights)

        if self.contents.statistics is None:
            sketches = in_threads(sketch, self.team.ids.tolist(), self.held)
            size = sum(2 * each.moments.mean.nbytes + each.mixtures.nbytes for each in sketches)
            conclude = partial(Sketch.columns, intercept=self.intercept)
            self.contents.statistics = yield from self.team.merge(
                sketches, operator.add, conclude, size
            )
        return self.columns

    def coordinates(self, moments: Moments, ridge: float, scaled: bool) -> Coordinates:
        """Return coordinates that standardise columns with these moments."""
        curvature = replace(self.penalty, ridge=ridge).curvature(self.width, self.intercept)
        moments = moments.with_ones() if self.intercept else moments
        return Coordinates.standardising(replace(moments, ridge=curvature), scaled=scaled)


@dataclass(frozen=True)
class Prepared:
    """A fit that is ready to be solved, and what preparing it has found."""

    training: Training[object]
    # Of one contest, from a nearby optimum or from None.
    solver: Callable[[Contest, Array | None], Solver[Any]]
    direct: "DirectSolver | None" = None  # if that is the solver
    absorbed: "Absorbed | None" = None
    units: Array | None = None  # by which the rows' columns have been divided
    cv: dict[str, object] | None = None  # how the penalty was chosen
    # If classes can be trained side by side: a solver of the first few, from their starts.
    abreast: Callable[[Sequence[Contest], Sequence[Array | None]], Solver[Any]] | None = None

    def solver_from(self, first: int, starts: Mapping[Contest, Array]) -> Solver[Any]:
        """Return the solver of the model `first`, and maybe of some that follow it."""
        contests = self.training.contests[first:]
        if self.abreast is None:
            return self.solver(contests[0], starts.get(contests[0]))
        return self.abreast(contests, [starts.get(contest) for contest in contests])
