"""Every design's products, against those of the plain matrix that it stands for."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rayopt.numerics import coded, design, paged
from rayopt.numerics.arrays import dense
from rayopt.numerics.coded import CodedDesign, Coding, PairCounts
from rayopt.numerics.design import DenseDesign, design_of
from rayopt.numerics.moments import Moments
from rayopt.numerics.narrow import Narrowing
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.spill import Allowance
from tests.numerics.reference import indicators, levels_of, with_ones

ROWS, SIZES = 60, (3, 1, 4)
CODING = Coding(SIZES, np.array([2, 6]), np.array([0, 1, 3, 4, 5]))
DENSE = ["float64", "float32", "float16", "int8", "uint8", "int64", "bool"]
SPARSE = ["sparse float64", "sparse float32", "sparse int8", "sparse bool"]
WRAPPED = ["narrow mixed", "narrow coded", "divided int8", "divided coded", "divided sparse int8"]
WRAPPED += ["paged mixed", "paged coded", "paged sparse float64", "divided paged mixed"]


def numbers(dtype, width):
    """With zeros, a constant column, and values whose squares overflow the narrow types."""
    random = np.random.default_rng(0)
    X = random.uniform(0 if dtype == "uint8" else -127, 127, (ROWS, width))
    X *= random.random(X.shape) < 0.6
    X[:, 1] = 100
    X[0, 0] = -128 if dtype == "int8" else 127
    return X.astype(dtype)


def in_pages(held, allowance=600):
    """Several pages, some in memory and the others on disk."""
    paging = paged.Paging(Allowance(allowance))
    for start in range(0, ROWS, 3):
        paging.add(held.take(np.arange(start, start + 3)))
    held = paging.finished(held)
    assert len(held.pages) > 1 and held.pages.allowance.has_spilled
    return held


def built(kind):
    wrapper, _, inner = kind.partition(" ")
    if wrapper in ("narrow", "paged"):
        held, X = built(inner)
        return (Narrowing() if wrapper == "narrow" else in_pages)(held), X
    if wrapper == "divided":
        held, X = built(inner)
        units = np.geomspace(0.03, 50, held.width)
        return held.divided(units), X / units
    if kind == "mixed":
        X = np.hstack([numbers(dtype, 2) for dtype in ("float64", "uint8", "float32", "int8")])
        X = X[:, [2, 0, 4, 3, 6, 1, 5, 7]]
        X[40:, 0] += 0.5  # which then no longer fits a byte
        return design_of(X), X
    if kind in DENSE:
        X = numbers(kind, 4)
        return design_of(X), X.astype(float)
    if kind in SPARSE:
        X = numbers(kind.split()[1], 4)
        return design_of(sparse.csr_matrix(X)), X.astype(float)
    levels, X = levels_of(SIZES, ROWS), np.empty((ROWS, 7))
    X[:, [2, 6]] = numbers("float64", 2)
    X[:, [0, 1, 3, 4, 5]] = indicators(levels, SIZES, drop_first=True)
    held = CodedDesign(X[:, [2, 6]], (levels + np.array([0, 3, 4])).astype(np.int32), CODING)
    if kind == "cells":
        held = held.by_cells()
        assert type(held) is not CodedDesign
    return held, X


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Sixty rows then take several chunks, of which the last is short."""
    monkeypatch.setattr(design, "_CHUNK_ENTRIES", 28)
    monkeypatch.setattr(design, "_WIDENED_ENTRIES", 28)
    monkeypatch.setattr(design, "_PIECE_ENTRIES", 50)
    monkeypatch.setattr(paged, "_PAGE_ENTRIES", 14)
    monkeypatch.setattr(coded, "_PIECE_ROWS", 7)
    monkeypatch.setattr(coded, "_PAIRED_ROWS", 25)
    monkeypatch.setattr(coded, "_WORTH_CELLS", 1)


@pytest.fixture(params=[*DENSE, *SPARSE, *WRAPPED, "coded", "cells"])
def pairs(request):
    """A design and its matrix A, without the intercept and with it."""
    held, X = built(request.param)
    return [(held, X), (held.with_intercept(True), with_ones(X))]


def assert_same(found, expected):
    assert found.shape == expected.shape and found.dtype == float
    assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max(initial=0))


def draw(*shape):
    return np.random.default_rng(1).normal(size=shape)


def standardising(A):
    """Coordinates, and their matrix T."""
    T = Coordinates.standardising(Moments.of(A))
    return T, np.diag(T.scale) + np.outer(T.left, T.right)


@pytest.mark.parametrize("sides", [(), (1,), (4,)], ids=["vector", "one column", "many"])
def test_products(pairs, sides):
    for whole, matrix in pairs:
        chosen = [np.array([5]), np.array([9, 2, 2, 59]), np.array([-1, 3]), draw(ROWS) > -1]
        for rows in (slice(None), slice(0), slice(7, 55, 2), slice(None, None, -1), *chosen):
            held, A = whole.take(rows), matrix[rows]
            x, r = draw(A.shape[1], *sides), draw(len(A), *sides)
            assert_same(held.scores(x), A @ x)
            assert_same(held.adjoint(r), A.T @ r)
        for rows in (np.array([7, 3]), np.arange(ROWS)[::-2], np.arange(ROWS) // 2):
            r = draw(len(rows), *sides)
            assert_same(whole.adjoint_of(rows, r), matrix[rows].T @ r)


def test_runs_of_runs_of_rows(pairs):
    for whole, matrix in pairs:
        for outer, inner in permutations([slice(1, 59), slice(2, 50), slice(13, 40)], 2):
            held, A = whole.take(outer).take(inner), matrix[outer][inner]
            assert_same(dense(held.matrix()), A)
            assert_same(dense(held.take(np.array([0, 9, 20])).matrix()), A[[0, 9, 20]])


def test_gram_matrices(pairs):
    w = np.abs(draw(ROWS)) * (np.arange(ROWS) % 5 > 0)
    for held, A in pairs:
        T, matrix = standardising(A)
        assert_same(held.squares(w), w @ A**2)
        assert_same(held.row_norms(T) ** 2, np.sum((A @ matrix) ** 2, axis=1))
        for rows in (None, np.arange(3, ROWS, 2), np.zeros(0, int)):
            B, shares = (A, w) if rows is None else (A[rows], w[rows])
            assert_same(held.gram(w, None, rows), B.T * shares @ B)
            assert_same(held.gram(w, T, rows), (B @ matrix).T * shares @ (B @ matrix))


def test_gram_matrices_of_several_scores(pairs):
    p = np.random.default_rng(2).dirichlet(np.ones(3), ROWS)[:, :2] * [1, -1]
    p[::2, 1] *= -1  # so that the weights between the two scores have both signs
    for held, A in pairs:
        for rows in (None, np.arange(1, ROWS, 3)):
            B, q = (A, p) if rows is None else (A[rows], p[rows])
            wide = np.hstack([B * q[:, :1], B * q[:, 1:]])
            found = held.block_gram(lambda a, b, q=q: q[:, a] * q[:, b], 2, None, rows)
            assert_same(found, wide.T @ wide)


def test_views_of_the_matrix(pairs):
    X, w = pairs[0][1], np.abs(draw(ROWS))
    units = np.arange(1.0, X.shape[1] + 1) / 7
    for held, A in pairs:
        assert (len(held), held.width, held.size) == (ROWS, X.shape[1], A.shape[1])
        assert_same(held.toarray(), X)
        assert_array_equal(held.toarray(np.float32), held.toarray().astype("f4"), strict=True)
        pieces = list(held.pieces())
        assert_same(np.vstack([dense(piece.matrix()) for _, piece in pieces]), A)
        assert_array_equal(np.r_[tuple(part for part, _ in pieces)], np.arange(ROWS))
        assert_same(held.tocsr().toarray(), X)
        assert_same(held.columns(np.array([3, 0])).toarray(), X[:, [3, 0]])
        assert_same(held.divided(units).toarray(), X / units)
        assert held.divided(units).size == held.size
        moments, mean = held.moments(w), np.average(X, axis=0, weights=w)
        assert_same(moments.mean, mean)
        assert_same(moments.squares, w @ (X - mean) ** 2)


@pytest.mark.parametrize("kind", ["float64", "float32", "int64", "sparse", "coded"])
@pytest.mark.parametrize("paging", [False, True])
def test_centring_keeps_the_digits_that_a_large_mean_would_cancel(kind, paging):
    small = np.column_stack([np.arange(ROWS) % 7 - 3.0, np.arange(ROWS) % 2])
    small[:, 0] -= small[::-1, 0]  # its mean is exactly zero
    X = small + np.array([2.0**23, 0])
    if kind == "coded":
        coding = Coding((2,), np.array([0]), np.array([1]))
        held = CodedDesign(X[:, :1], X[:, 1:].astype(np.int32), coding)
    else:
        held = design_of(sparse.csr_array(X) if kind == "sparse" else X.astype(kind))
    if paging:
        held = in_pages(held if kind in ("sparse", "coded") else design_of(X), 200)
    held, T = held.with_intercept(True).centred(standardising(with_ones(X))[0])
    z = draw(3)
    columns = with_ones(small - small.mean(axis=0))
    expected = columns / np.linalg.norm(columns, axis=0) @ z
    assert_allclose(held.scores(T.forward(z)) - expected, 0, atol=1e-9)
    assert np.ptp(held.scores(T.forward(z)) - expected) < 1e-14


def test_a_dense_matrix_is_held_as_it_is():
    X = numbers("int8", 4)
    assert design_of(X).stored[0] is X


def test_a_design_of_no_columns_is_its_intercept():
    held = DenseDesign(np.zeros((5, 0), np.float32), intercept=True)
    assert_same(held.scores(np.array([2.0])), np.full(5, 2.0))
    assert_same(held.gram(np.ones(5), None), np.array([[5.0]]))


@pytest.mark.parametrize("dense_pairs", [0, 1000])
def test_pairs_of_levels_are_counted_across_blocks(monkeypatch, dense_pairs):
    monkeypatch.setattr(coded, "_DENSE_PAIRS", dense_pairs)
    levels, w = levels_of(SIZES, ROWS), np.arange(ROWS) / 4
    codes, counts = levels + np.array([0, 3, 4]), PairCounts(CODING)
    counts.add(codes[:25], w[:25])
    counts.add(codes[25:], None)
    w[25:] = 1
    D = indicators(levels, SIZES)
    assert_array_equal(counts.matrix().toarray(), D.T * w @ D - np.diag(w @ D))
