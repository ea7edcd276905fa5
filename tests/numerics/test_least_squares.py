"""Solves from a factor, from a Gram matrix and from sums by level."""

from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from rayopt.numerics.coded import CodedDesign, Coding
from rayopt.numerics.demeaning import demeaning, without_singletons
from rayopt.numerics.design import DenseDesign
from rayopt.numerics.factor import Factor
from rayopt.numerics.gram import GramProblem, GramSums
from rayopt.numerics.least_squares import FactoredProblem, NullSpace
from rayopt.numerics.levels import LevelSums, LevelSystem
from tests.numerics import reference
from tests.numerics.reference import errors, indicators, levels_of, rational, seeds, table, tables

ridges = st.sampled_from([0.0, 1e-3, 10.0])


def factored(data, intercept=True, ridge=0.0):
    return FactoredProblem.of(Factor.of(DenseDesign(data.X), *data[1:]), intercept, ridge)


def from_gram(data, intercept=True, ridge=0.0, centred_late=False):
    sums = GramSums(data.X.shape[1])
    sums.add(*data)
    return GramProblem.of(sums.total(), intercept, ridge, centred_late)


def assert_slopes(found, data, intercept, ridge, tol):
    """With each slope weighted by its column's norm, so that small units hide nothing."""
    truth = reference.least_squares(data, intercept, ridge)[: len(found)]
    norms = np.linalg.norm(data.X - intercept * data.X.mean(axis=0), axis=0) + np.sqrt(ridge)
    error, size = errors(found, truth) * norms, truth.astype(float) * norms
    assert np.linalg.norm(error) <= tol * np.linalg.norm(size)


@given(tables(), st.booleans(), ridges)
def test_a_factor_gives_the_solution_of_least_norm(data, intercept, ridge):
    assert_slopes(factored(data, intercept, ridge).minimiser, data, intercept, ridge, 1e-9)


@given(tables(["gaussian", "duplicated"], rows=(2, 3)), st.booleans())
def test_a_factor_of_fewer_rows_than_columns(data, intercept):
    assert_slopes(factored(data, intercept).minimiser, data, intercept, 0.0, 1e-11)


def test_dependent_columns_are_named():
    data = table("discrete", width=5)
    data.X[:, 3] = 1024 * data.X[:, 1]
    problem = factored(data)
    assert (problem.dependent.tolist(), problem.intercept_moves) == ([1, 3], False)
    data.X[:, 3] += 1
    assert factored(data).intercept_moves
    assert not len(factored(data, intercept=False).dependent)
    assert not len(factored(table("collinear")).dependent)


def best_in_box(H, c, lower, upper):
    """Minimise ½wᵀHw − cᵀw exactly, by trying each unknown at each bound and between them."""
    for sides in map(np.array, product((0, -1, 1), repeat=len(c))):
        w, free = rational(np.select([sides < 0, sides > 0], [lower, upper])), sides == 0
        w[free] = reference.solve(H[np.ix_(free, free)], (c - H @ w)[free])
        if ((lower <= w) & (w <= upper) & (sides * (H @ w - c) <= 0)).all():
            return w


@pytest.mark.parametrize("kind", reference.INDEPENDENT)
@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_bounds_are_met_exactly(kind, ridge):
    data = table(kind, seed=3)
    G = reference.centred_products(np.column_stack([data.X, data.y]), data.w)[2]
    H, c = G[:-1, :-1] + rational(ridge * np.eye(3)), G[:-1, -1]
    reach = np.abs(reference.solve(H, c).astype(float)) * [0.5, 2, 0.9]
    truth = best_in_box(H, c, -reach, reach).astype(float)
    problem = factored(data, ridge=ridge)
    found = problem.bounded(-reach, reach)
    assert_array_equal(np.abs(found) == reach, np.abs(truth) == reach)
    assert_allclose(found, truth, rtol=1e-9)
    near = np.where(np.abs(truth) == reach, truth, truth * 0.999)
    gradient = (H @ rational(near) - c).astype(float)
    assert_allclose(problem.corrected(near, gradient, -reach, reach), truth, rtol=1e-9)


def test_a_null_space_projects_in_the_users_units():
    basis = np.array([[1.0, 0], [-1e3, 1], [0, 0], [0, -2], [3, 0]])
    null = NullSpace(basis, np.array([1e3, 1, 5, 0.5, 1]), slopes=4)
    x = np.arange(1.0, 6)
    assert_allclose(null.shortest(x), x - basis @ np.linalg.lstsq(basis[:4], x[:4])[0], atol=1e-12)
    assert null.involved.tolist() == [0, 1, 3] and null.moves_the_rest
    assert null.moves(np.eye(5)[0]) and not null.moves(linalg.null_space(basis.T)[:, 1])
    probe = null.probe()
    assert np.abs(probe).max() == 1
    assert_allclose(basis @ np.linalg.lstsq(basis, probe)[0], probe, atol=1e-13)
    bounds = np.array([1.0, 2, 3, 4, 0])
    worst = np.abs(null.shortest(np.eye(5))) @ bounds
    assert (worst <= null.widened(bounds)).all()


@given(tables(["gaussian", "discrete", "duplicated", "scaled", "constant"]), st.booleans(), ridges)
def test_the_normal_equations(data, intercept, ridge):
    problem = from_gram(data, intercept, ridge)
    assert_slopes(problem.solve(problem.right), data, intercept, ridge, 1e-11)


def test_the_normal_equations_decline_what_they_cannot_resolve():
    assert from_gram(table("dependent")) is None
    assert from_gram(table("dependent"), ridge=1.0) is not None
    assert from_gram(table("offset")) is not None
    assert from_gram(table("offset"), centred_late=True) is None
    tiny = table("gaussian")
    assert from_gram(tiny._replace(X=tiny.X * 1e-150)) is None


@st.composite
def categories(draw):
    """Levels that cross at random, or of which the last category is nested in the first."""
    sizes = draw(st.lists(st.integers(1, 7), min_size=1, max_size=3))
    levels = levels_of(sizes, 24, draw(seeds))
    if draw(st.booleans()):
        levels, sizes = np.column_stack([levels, levels[:, 0] // 2]), [*sizes, (sizes[0] + 1) // 2]
    return levels, tuple(sizes)


@given(categories(), tables(["gaussian", "discrete"], (24, 24)), st.booleans(), ridges)
def test_a_system_of_levels(drawn, data, intercept, ridge):
    levels, sizes = drawn
    D, every = indicators(levels, sizes, drop_first=True), indicators(levels, sizes)
    count = D.shape[1]
    coding = Coding(sizes, np.arange(3), 3 + np.arange(count))
    X, sums = CodedDesign(data.X, levels + coding.firsts, coding), LevelSums(coding)
    for rows in (slice(10), slice(10, None)):
        sums.add(X.take(rows), *data.take(rows)[1:])
    totals = sums.totals()
    assert_array_equal(totals.gram.toarray(), every.T * data.w @ every)
    assert_allclose(totals.sums, every.T * data.w @ np.column_stack([data.X, data.y]), atol=1e-12)
    if not count:
        return

    A = reference.with_ones(D) if intercept else D
    G = A.T * data.w @ A + np.diag(ridge * (np.arange(A.shape[1]) < count))
    system = LevelSystem(totals.gram, coding, intercept, ridge)
    centred = (D - intercept * np.average(D, axis=0, weights=data.w)) * np.sqrt(data.w)[:, None]
    stacked = np.vstack([centred, np.sqrt(ridge) * np.eye(count)])
    target = np.append(data.y * np.sqrt(data.w), np.zeros(count))
    found = system.solve((A.T * data.w @ data.y)[:, None])[:, 0]
    assert_allclose(found[:count], np.linalg.lstsq(stacked, target, rcond=1e-10)[0], atol=1e-8)
    assert_allclose(G @ found, A.T * data.w @ data.y, atol=1e-9)
    assert system.rank == np.linalg.matrix_rank(G)
    if system.rank == len(G):
        assert_allclose(system.unit_errors() ** 2, np.linalg.inv(G).diagonal(), rtol=1e-8)


def pair_tables(blocks, w):
    pairs = combinations(range(len(blocks)), 2)
    return {(a, b): sparse.csr_array(blocks[a].T * w @ blocks[b]) for a, b in pairs}


def assert_demeaned(levels, sizes, columns, w):
    blocks = np.split(indicators(levels, sizes), np.cumsum(sizes)[:-1], axis=1)
    norms = np.sqrt(w @ columns**2)
    sums = [block.T * w @ columns for block in blocks]
    effects, left_in = demeaning(
        [w @ block for block in blocks],
        sums,
        pair_tables(blocks, w),
        norms,
        [block.sum(axis=0) for block in blocks],
    )
    D = np.hstack(blocks) * np.sqrt(w)[:, None]
    fitted = D @ np.linalg.lstsq(D, columns * np.sqrt(w)[:, None], rcond=1e-11)[0]
    error = np.linalg.norm(D @ np.vstack(effects) - fitted, axis=0)
    assert (error <= 10 * left_in + 1e-13 * norms).all()
    assert (left_in <= 1e-10 * norms).all()


@given(categories(), tables(rows=(24, 24)))
def test_demeaning_projects_onto_the_levels(drawn, data):
    levels, sizes = drawn
    explained = levels[:, 0] ** 2.0
    assert_demeaned(levels, sizes, np.column_stack([data.X, explained, 0 * explained]), data.w)


def test_demeaning_a_long_chain_of_levels():
    rows = np.arange(240)
    levels = np.column_stack([rows // 4, (rows + 2) // 4])
    assert_demeaned(levels, (60, 61), table("scaled", rows=240).X, np.ones(240))


@given(st.lists(st.integers(2, 14), min_size=1, max_size=3), seeds)
def test_singletons_go_until_none_is_left(sizes, seed):
    levels = np.random.default_rng(seed).integers(0, sizes, (24, len(sizes)))
    blocks = np.split(indicators(levels, sizes), np.cumsum(sizes)[:-1], axis=1)
    found = without_singletons([b.sum(axis=0) for b in blocks], pair_tables(blocks, np.ones(24)))
    rows = [list(enumerate(row)) for row in levels.tolist()]
    for _ in range(len(rows) + 1):
        counts = Counter(level for row in rows for level in row)
        rows = [row for row in rows if all(counts[level] > 1 for level in row)]
    expected = [[counts[k, level] for level in range(size)] for k, size in enumerate(sizes)]
    assert [each.tolist() for each in found] == expected
