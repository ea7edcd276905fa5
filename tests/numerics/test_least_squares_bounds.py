"""Bounds on the rounding error of direct solves, against exact solutions.

No error may pass its bound, and in some table of each kind the error must come near it.
"""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

from rayopt.linear.least_squares.bounds import Demeaned, Errors, Sensitivity
from rayopt.linear.least_squares.categories import by_categories
from rayopt.linear.least_squares.direct import Setting
from rayopt.linear.penalty import Penalty
from rayopt.linear.rows import Rows
from rayopt.numerics.coded import CodedDesign, Coding
from rayopt.numerics.demeaning import demeaning
from rayopt.numerics.design import DenseDesign, design_of
from rayopt.numerics.factor import Factor
from rayopt.numerics.gram import Gram, GramProblem, GramSums
from rayopt.numerics.least_squares import FactoredProblem
from rayopt.numerics.levels import LevelSums
from rayopt.numerics.moments import Moments
from rayopt.runtime.rounds.team import run_alone
from tests.numerics import reference
from tests.numerics.reference import EPS, INDEPENDENT, KINDS, errors, rational, table


@cache
def cases(kind):
    """Tables with an intercept or none, a ridge or none, and each one's exact solution."""
    found = []
    for seed in range(12):
        data = table(kind, seed, weighted=seed % 3 == 0, noise=[1.0, 1e-6, 100.0][seed // 4])
        if seed >= 10:  # a large residual that moves no slope meets the squared condition number
            basis = np.linalg.qr(reference.with_ones(data.X), mode="complete")[0]
            data = data._replace(y=table(kind, seed, noise=0.0).y + 100 * basis[:, -1])
        intercept, ridge = seed % 2 == 0, 0.5 * (seed % 4 == 2)
        found.append((data, intercept, ridge, reference.least_squares(data, intercept, ridge)))
    return found


def assert_sharp(pairs, within):
    """`pairs` are each case's errors and their bounds."""
    error, bound = map(np.concatenate, zip(*pairs, strict=True))
    assert (error <= bound).all()
    assert (error / np.where(bound > 0, bound, 1)).max() > 1 / within


def whole(w, moments, intercept):
    return np.append(w, moments.mean[-1] - moments.mean[:-1] @ w) if intercept else w


def factored(data, intercept, ridge, sizes=None):
    factor = Factor.of(DenseDesign(data.X), data.y, data.weights)
    problem = FactoredProblem.of(factor, intercept, ridge, sizes)
    Z, norms = problem.inverse_root, problem.rounded_norms
    return factor, problem, Sensitivity.of(Z, norms, problem, problem.moments, intercept)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_on_a_solve_from_a_factor(kind):
    pairs = []
    for data, intercept, ridge, truth in cases(kind):
        factor, problem, sensitivity = factored(data, intercept, ridge)
        w = problem.minimiser
        bound = sensitivity.of_solution(problem, w, factor.from_gram, 0 * w).each
        pairs.append((errors(whole(w, problem.moments, intercept), truth), bound))
    assert_sharp(pairs, within=100)


@pytest.mark.parametrize("kind", INDEPENDENT)
def test_the_bound_on_a_point_with_some_gradient_left(kind):
    pairs = []
    for data, intercept, ridge, truth in cases(kind):
        factor, problem, sensitivity = factored(data, intercept, ridge)
        w = problem.minimiser + 1e-3 * problem.solve(problem.column_norms * [1, 0, 0])
        bound = sensitivity.of_solution(problem, w, factor.from_gram, problem.gradient(w)).each
        pairs.append((errors(whole(w, problem.moments, intercept), truth), bound))
    assert_sharp(pairs, within=1.01)


def by_normal_equations(data, intercept, ridge, truth, form):
    """The errors and their bounds; or nothing, if a Gram matrix cannot tell the columns apart."""
    if form == "sparse":
        gram = Gram.of_sparse(design_of(sparse.csr_array(data.X)), data.y, data.weights)
    else:
        sums = GramSums(3)
        sums.add(*data)
        gram = sums.total()
    problem = GramProblem.of(gram, intercept, ridge, form == "sparse")
    if problem is None:
        return np.zeros(0), np.zeros(0)
    w, norms = problem.solve(problem.right), problem.column_norms
    if form == "sparse":
        norms = np.maximum(norms, problem.uncentred_norms**2 / norms)
    sensitivity = Sensitivity.of(problem.inverse_root, norms, problem, gram.moments, intercept)
    bound = sensitivity.of_normal_equations(problem, w, norms).each
    return errors(whole(w, gram.moments, intercept), truth), bound


@pytest.mark.parametrize("kind", INDEPENDENT)
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_bound_on_the_normal_equations(kind, form):
    assert_sharp([by_normal_equations(*case, form) for case in cases(kind)], within=100)


@pytest.mark.parametrize("kind", ["gaussian", "discrete", "collinear"])
def test_the_bound_on_the_normal_equations_of_many_sparse_rows(kind):
    rows = np.arange(20_000) % 20  # repeats round alike, and without a ridge change no solution
    pairs = [
        by_normal_equations(data.take(rows), intercept, 0.0, truth, "sparse")
        for data, intercept, ridge, truth in cases(kind)[:6]
        if not ridge
    ]
    assert_sharp(pairs, within=100)


@pytest.mark.parametrize("kind", INDEPENDENT)
@pytest.mark.parametrize("precise", [True, False], ids=["exact gradient", "plain gradient"])
def test_the_bound_after_a_correction(kind, precise):
    pairs = []
    for data, intercept, ridge, truth in cases(kind):
        _, problem, sensitivity = factored(data, intercept, ridge)
        moments, number = problem.moments, rational if precise else np.asarray
        start = whole(problem.minimiser * (1 + 1e-9 * precise), moments, intercept)
        A = reference.with_ones(data.X)[:, : len(start)]
        residual = number(data.y) - number(A) @ number(start)
        weighted, mean = number(data.w) * residual, intercept * moments.mean[:3]
        descent = weighted @ (number(data.X) - number(mean)) - number(ridge) * number(start[:3])
        step = problem.solve(descent.astype(float))
        if intercept:
            step = np.append(step, float(weighted.sum()) / moments.weight - mean @ step)
        x, size = start + step, float(weighted @ residual) ** 0.5
        bound = sensitivity.of_correction(problem, step, x, size).each
        if not precise:
            bound = bound + sensitivity.of_plain_gradient(problem, x, size, moments.weight).each
        pairs.append((errors(x, truth), bound))
    assert_sharp(pairs, within=200)


def with_levels(data, sizes, seed):
    """The table with an effect for each level, the levels, and the indicators that get a column."""
    levels = reference.levels_of(sizes, len(data.y), seed)
    D = reference.indicators(levels, sizes, drop_first=True)
    return data._replace(y=data.y + D @ np.arange(1.0, D.shape[1] + 1)), levels, D


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_on_a_solve_that_eliminates_levels(kind):
    pairs, coding = [], Coding((2, 3), np.arange(3), np.arange(3, 6))
    for seed, (data, intercept, ridge, _) in enumerate(cases(kind)[:6]):
        data, levels, D = with_levels(data, coding.sizes, seed)
        rows = Rows(CodedDesign(data.X, levels + coding.firsts, coding), data.y, data.weights)
        sums = LevelSums(coding)
        sums.add(rows.X, rows.y, rows.weights)
        arguments = [sums.totals()], coding, [[rows].copy], Setting(Penalty(ridge), intercept, 1e-6)
        fit, _ = run_alone(lambda team, arguments=arguments: by_categories(team, *arguments))
        truth = reference.least_squares(data._replace(X=np.hstack([data.X, D])), intercept, ridge)
        pairs.append((errors(fit.x, truth), fit.errors.each))
    assert_sharp(pairs, within=300)


@pytest.mark.parametrize("kind", INDEPENDENT)
@pytest.mark.parametrize("spoilt", [0.0, 1e-6], ids=["solved", "left in"])
def test_the_bound_on_a_solve_with_absorbed_effects(kind, spoilt):
    pairs, sizes = [], (2, 3)
    for seed, (data, *_) in enumerate(cases(kind)[:4]):
        data, levels, D = with_levels(data, sizes, seed)
        a, b = np.hsplit(reference.indicators(levels, sizes), [2])
        columns, w = np.column_stack([data.X, data.y]), data.w
        before = Moments.of(columns, w)
        columns, norms = columns - before.mean, np.sqrt(before.squares)
        sums, across = [a.T * w @ columns, b.T * w @ columns], sparse.csr_array(a.T * w @ b)
        effects, left_in = demeaning(
            [w @ a, w @ b], sums, {(0, 1): across}, norms, [a.sum(0), b.sum(0)]
        )
        left = columns - a @ effects[0] - b @ effects[1]
        left += np.outer(a[:, 0] / np.sqrt(w @ a[:, 0]), spoilt * norms * [1, 0, -1, -1])
        demeaned = Demeaned(before, left_in + spoilt * norms * [1, 0, 1, 1])
        within = reference.Table(left[:, :-1], left[:, -1], data.weights)
        factor, problem, sensitivity = factored(within, False, 0.0)
        slopes = problem.minimiser
        bound = sensitivity.of_solution(problem, slopes, factor.from_gram, 0 * slopes).each
        truth = reference.least_squares(data._replace(X=np.hstack([data.X, D])), True)[:3]
        pairs.append((errors(slopes, truth), bound + demeaned.errors(problem, slopes)))
    assert_sharp(pairs, within=300)


def test_a_column_is_explained_if_only_rounding_or_the_iterations_error_is_left():
    before = Moments(1.0, np.array([0, 0, 1e6, 0, 0]), np.ones(5))
    demeaned = Demeaned(before, np.array([0, 0, 0, 1e-10, 0]))
    left = np.array([1e-15, 1e-9, 1e-9, 1e-9, 0])
    assert demeaned.explained(left**2).tolist() == [0, 2, 3]


def test_variance_inflation_has_its_textbook_value():
    data = table("discrete")
    expected = np.linalg.inv(np.corrcoef(data.X.T)).diagonal()
    assert factored(data, True, 0.0)[2].inflation() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("each", "expected"),
    [
        ([0, 1e-3, 0], 1e-3 / (1 - 1e-3)),  # the scaled slopes show it most
        ([1, 0, 0], 1 / 999),  # the slopes in the user's units
        ([0, 0, 1e6], 1 / 999),  # the whole
        ([0, 0, 0], EPS),
        ([0, 2, 0], np.inf),
    ],
)
def test_a_relative_error_is_the_worst_in_three_norms(each, expected):
    bounds = Errors(np.array(each, float), scales=np.array([1e-9, 1.0]))
    found = bounds.relative(np.array([1e3, 1, 1e9]), np.zeros(3))
    assert found == pytest.approx(expected, rel=1e-5, abs=0)


def test_slopes_of_zero_are_judged_against_the_target():
    bounds, x = Errors(np.array([1e-15, 0]), np.array([2.0])), np.array([1e-16, 5.0])
    assert bounds.relative(x, np.zeros(2)) == np.inf
    assert bounds.relative(x, np.full(2, 1e-14)) < 1e-15
    assert bounds.at_zero(x, target=10.0, weight=4.0) == pytest.approx(2e-11, rel=1e-9, abs=0)
    assert bounds.at_zero(np.array([1e-3, 5.0]), target=10.0, weight=4.0) == np.inf
