"""The error of a least-squares solution that came from a triangular factor.

The factor is exact for columns that differ from the true ones by ε of their norms. To first order,
that moves the solution by A⁺(δb − δA·w) + (AᵀA)⁻¹δAᵀr (Higham, "Accuracy and Stability of Numerical
Algorithms", section 20.1). The second term grows with the residual r and with the *square* of the
condition number. With ZZᵀ = (AᵀA)⁻¹, both move coefficient j by at most ‖Z_j‖ times one number.
Bounds change nothing: a projection does not enlarge an error in the norm of A.
"""

from dataclasses import dataclass

import numpy as np

from rayopt.methods.stopping.norms import ZERO_SIZE
from rayopt.numerics.arrays import EPS, Array, row_squares
from rayopt.numerics.factor import GRAM_CONDITION
from rayopt.numerics.gram import GramProblem
from rayopt.numerics.least_squares import FactoredProblem, NormalEquations
from rayopt.numerics.moments import DEPENDENT, Moments

# The relative change of a column for which the factor is exact. Rounding errors add up like a
# random walk, and scripts/survey checks this allowance.
_BACKWARD_ERROR = 4 * EPS
# A sparse product adds its terms one by one, and repeated values round alike, so errors pile up.
_TERMS_PER_ERROR = 32  # each run of this many terms may add one more `_BACKWARD_ERROR`
_LEFT_IN_MARGIN = 100  # over what demeaning left in a column, since that is only estimated
_MOST_LEFT = 1e-6  # of a column: if a failed demeaning leaves more, that is no sign of dependence


@dataclass(frozen=True)
class Errors:
    """Bounds on the error of each coefficient, with the intercept's last if there is one."""

    each: Array
    scales: Array  # the norm of each coefficient's column

    def relative(self, x: Array, zero: Array) -> float:
        """The worst relative error in `ErrorNorm`'s norms. A coefficient under `zero` is noise."""
        slopes = slice(len(self.scales))
        worst = EPS
        for part, weights in ((slopes, self.scales), (slopes, 1.0), (slice(None), 1.0)):
            error = float(np.linalg.norm(self.each[part] * weights))
            size = float(np.linalg.norm(x[part] * weights))
            if (np.abs(x[part]) > zero[part]).any() or (self.each[part] > zero[part]).any():
                worst = max(worst, error / (size - error) if size > error else np.inf)
        return worst

    def at_zero(self, x: Array, target: float, weight: float) -> float:
        """The relative error of slopes that explain next to nothing of a target with this norm.

        It is relative to the size that `ErrorNorm` gives zero. Larger slopes give infinity.
        """
        width, size = len(self.scales), ZERO_SIZE * target
        error = float(np.linalg.norm(self.each[:width] * self.scales))
        if not np.linalg.norm(x[:width] * self.scales) + error < size:
            return np.inf
        intercept = np.maximum(np.abs(x[width:]), size / np.sqrt(weight))
        return float(max(EPS, error / size, *(self.each[width:] / intercept)))


@dataclass(frozen=True)
class Elimination:
    """A solve in which the levels D were taken out of the numbers and the target first."""

    through_numbers: Array  # the part of each ‖Z_j‖ that comes from the numbers' slopes
    root: Array  # Z of those slopes alone
    norms: Array  # of the numbers, and then of the target
    remainders: Array  # the same, once the levels are out
    effects: float  # the size of the terms that were taken out
    left_in: Array  # how much of each remainder is still in the span of D
    inflation: float  # bounds the square of what (DᵀD)⁻¹ makes of errors in the sums by level
    from_gram: bool

    def amplification(self, norms: Array) -> float:
        """‖Z‖ of the numbers' slopes, were the columns divided by these norms."""
        return float(np.linalg.norm(self.root * norms[:-1, None]))

    @property
    def contamination(self) -> float:
        """At most this share of any combination of the remainders is still in the span of D."""
        return self.amplification(self.left_in)


@dataclass(frozen=True)
class Demeaned:
    """What is known of the columns, and then the target, that absorbed effects were taken from."""

    before: Moments
    left_in: Array  # how much of each is still in the span of the levels

    @property
    def sizes(self) -> Array:
        """What stands for the columns' norms when their dependence is judged."""
        uncentred = np.sqrt(self.before.uncentred_squares)
        doubtful = np.minimum(
            _LEFT_IN_MARGIN * self.left_in, _MOST_LEFT * np.sqrt(self.before.squares)
        )
        return np.maximum(uncentred, doubtful / DEPENDENT)[:-1]

    def explained(self, squares: Array) -> Array:
        """The columns of which only rounding is left, given the sums of their squares."""
        return np.flatnonzero(np.sqrt(squares[:-1]) <= DEPENDENT * self.sizes)

    def errors(self, problem: FactoredProblem, w: Array) -> Array:
        """The error that demeaning adds to each slope. What it left in counts as its square."""
        Z, norms, combination = problem.inverse_root, np.sqrt(self.before.squares), np.append(w, 1)
        rows = np.sqrt(row_squares(Z))
        residual = np.linalg.norm(problem.A @ w - problem.b)
        rounded = np.linalg.norm(combination * norms) + np.linalg.norm(rows * norms[:-1]) * residual
        left_in = np.linalg.norm(rows * self.left_in[:-1]) * (np.abs(combination) @ self.left_in)
        return rows * (_BACKWARD_ERROR * rounded + 2 * left_in)


@dataclass(frozen=True)
class Sensitivity:
    """How far rounding can move a solution. Each `of_` method bounds one way of solving."""

    rows: Array  # ‖Z_j‖: how far each coefficient moves when the fitted values move by 1
    amplification: float  # ‖Z‖ for columns of unit length, and so at least the condition number/√d
    scales: Array
    means: Array | None  # of the columns and the target, if there is an intercept

    @classmethod
    def of(
        cls, Z: Array, rounded: Array, problem: NormalEquations, moments: Moments, intercept: bool
    ) -> "Sensitivity":
        """Measure it from Z. Each column's rounding is relative to its entry in `rounded`."""
        rows = np.sqrt(row_squares(Z))
        amplification = float(np.linalg.norm(rows * rounded))
        if intercept:
            through_means = np.linalg.norm(moments.mean[:-1] @ Z)
            rows = np.append(rows, np.hypot(through_means, 1 / np.sqrt(moments.weight)))
        return cls(rows, amplification, problem.column_norms, moments.mean if intercept else None)

    def inflation(self) -> Array:
        """Each slope's variance inflation factor: 1 for a column unrelated to the others."""
        return (self.rows[: len(self.scales)] * self.scales) ** 2

    def _errors(self, fitted: float, w: Array, target: float) -> Errors:
        each = self.rows * fitted
        if self.means is not None:  # b = ȳ − mean·w is rounded too
            each[-1] += _BACKWARD_ERROR * (np.abs(self.means[:-1]) @ np.abs(w) + target)
        return Errors(each, self.scales)

    def of_solution(
        self, problem: FactoredProblem, w: Array, from_gram: bool, kkt: Array
    ) -> Errors:
        """Bound a solve from a factor. `kkt` is the gradient that no bound or lasso explains."""
        size = np.linalg.norm(w * problem.rounded_norms) + np.linalg.norm(problem.b)
        if from_gram:
            size *= min(max(self.amplification, 1.0), np.sqrt(GRAM_CONDITION))
        residual = np.linalg.norm(problem.A @ w - problem.b)
        fitted = _BACKWARD_ERROR * (size + self.amplification * residual)
        fitted += np.linalg.norm(kkt @ problem.inverse_root)
        return self._errors(float(fitted), w, abs(problem.moments.mean[-1]))

    def of_normal_equations(self, problem: GramProblem, w: Array, rounded: Array) -> Errors:
        """Bound a solve from AᵀA and Aᵀb, whose rounding meets the squared condition number."""
        size = np.linalg.norm(w * rounded) + problem.target_norm
        size *= 1 + problem.longest_sum / _TERMS_PER_ERROR
        mean = 0.0 if self.means is None else abs(self.means[-1])
        return self._errors(float(_BACKWARD_ERROR * self.amplification * size), w, mean)

    def of_plain_gradient(
        self, problem: NormalEquations, x: Array, residual: float, weight: float
    ) -> Errors:
        """Bound what a correction cannot mend if its gradient has only the working precision."""
        w = x[: len(self.scales)]
        size = np.linalg.norm(w * problem.uncentred_norms) + problem.target_norm
        size += 0.0 if self.means is None else abs(self.means[-1]) * np.sqrt(weight)
        amplification = np.linalg.norm(self.rows[: len(w)] * problem.uncentred_norms)
        return self._errors(float(_BACKWARD_ERROR * (size + amplification * residual)), 0 * w, 0.0)

    def of_elimination(
        self, solve: Elimination, slopes: Array, residual: float, x: Array
    ) -> Errors:
        """Bound a solve with the exact D eliminated. `slopes` are the numbers' |w|, and then 1."""
        remainders = float(np.linalg.norm(slopes * solve.remainders))
        size = np.linalg.norm(slopes * solve.norms) + solve.effects
        if solve.from_gram:
            size += remainders * min(solve.amplification(solve.remainders), np.sqrt(GRAM_CONDITION))
        left_in = float(slopes @ solve.left_in)
        size += np.sqrt(solve.inflation) * remainders + self.amplification**2 * left_in
        mean = 0.0 if self.means is None else abs(self.means[-1])
        errors = self._errors(float(_BACKWARD_ERROR * size), x[: len(self.scales)], mean)
        of_slopes = _BACKWARD_ERROR * solve.amplification(solve.norms) * residual
        of_slopes += 2 * solve.contamination * left_in
        return Errors(errors.each + solve.through_numbers * of_slopes, self.scales)

    def of_correction(
        self, problem: NormalEquations, step: Array, x: Array, residual: float
    ) -> Errors:
        """Bound x after `step`, which solved the normal equations for a precise gradient."""
        width = len(self.scales)
        live = self.scales > 0
        centring = (problem.uncentred_norms[live] / self.scales[live]).max(initial=1.0)
        # The gradient has doubled precision, less the digits that centring cancels.
        unseen = EPS * centring * (np.linalg.norm(x[:width] * self.scales) + residual)
        moved = np.linalg.norm(step[:width] * self.scales) + unseen
        errors = self._errors(
            float(_BACKWARD_ERROR * self.amplification * moved), step[:width], 0.0
        )
        return Errors(errors.each + EPS * np.abs(x), self.scales)
