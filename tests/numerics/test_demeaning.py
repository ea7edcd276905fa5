"""Demeaning on thinly connected graphs, against planted effects and dense pseudo-inverses."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from rayopt.numerics import demeaning, laplacian, schur
from rayopt.numerics.laplacian import LaplacianInverse
from rayopt.numerics.numbering import KeyIndex, numbered

YEARS = 6
GRAPHS = ("random", "band", "band and movers", "windows", "chain", "grid", "markets", "islands")


def firms_of(kind, workers, random):
    """Each worker's firm in each year."""
    shape, count = (workers, YEARS), workers // 3
    home, anywhere = random.integers(count, size=(workers, 1)), random.integers(count, size=shape)
    side = int(count**0.5)
    firms = {
        "random": anywhere,
        "band": np.arange(workers * YEARS).reshape(shape),
        "band and movers": np.arange(workers * YEARS).reshape(shape),
        "windows": home + anywhere % 60,
        "chain": (np.arange(workers)[:, None] + (np.arange(YEARS) > 2)) // 3,
        "grid": home + random.choice([0] * 8 + [1, -1, side, -side], shape).cumsum(axis=1),
        "markets": np.where(random.random(shape) < 0.7, home, home // 20 * 20 + anywhere % 20),
        "islands": home // 50 * 50 + (home + np.arange(YEARS) // 3) % 50,
    }[kind] % count
    movers = kind in ("band and movers", "markets")
    return np.where(random.random(shape) < 0.003 * movers, anywhere, firms).ravel()


def categories(kind, workers, more, random):
    worker, year = np.divmod(np.arange(workers * YEARS), YEARS)
    firm = firms_of(kind, workers, random)
    further = {
        "year": year,
        "trade": random.integers(100, size=len(year)),
        "boss": np.where(random.random(len(year)) < 0.01, np.roll(firm, 99), firm) * 2 + year // 3,
        "sector": firm % 5,
        "cohort": worker % 7,
    }
    columns = [firm, worker, *(further[name] for name in more)]
    return [np.unique(column, return_inverse=True)[1] for column in columns]


def demeaned(levels, weights, columns):
    """The weighted norm of what is left of each column, and its estimate."""
    D = [sparse.csr_array((np.ones(len(c)), (np.arange(len(c)), c))) for c in levels]
    weighted = [sparse.csr_array(block.T * weights) for block in D]
    effects, left_in = demeaning.demeaning(
        [block.sum(axis=1) for block in weighted],
        [block @ columns for block in weighted],
        {(a, b): weighted[a] @ D[b] for a, b in combinations(range(len(D)), 2)},
        np.sqrt(weights @ columns**2),
        list(map(np.bincount, levels)),
    )
    left = columns - sum(block @ part for block, part in zip(D, effects, strict=True))
    return np.sqrt(weights @ left**2), left_in


def planted(levels, random, count=2):
    """Columns that the levels explain in full: a smooth one, zeros, and some rough ones."""
    rough = sum(random.normal(size=(c.max() + 1, count))[c] for c in levels)
    return np.column_stack([levels[0] / 7.0, 0 * levels[0], rough])


@pytest.fixture
def steps(monkeypatch):
    """The number of products in each run of conjugate gradients."""
    counts, solve = [], demeaning._conjugate_gradients

    def counted(times, *arguments):
        calls = []
        found = solve(lambda x: calls.append(1) or times(x), *arguments)
        counts.append(len(calls))
        return found

    monkeypatch.setattr(demeaning, "_conjugate_gradients", counted)
    return counts


@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize(
    ("more", "spread"),
    [((), 0), (("year",), 1), (("year", "trade"), 0), (("boss", "sector", "cohort"), 1)],
)
def test_any_graph_takes_few_steps(kind, more, spread, steps, monkeypatch):
    monkeypatch.setattr(laplacian, "_SMALL_FILL", 2000)
    random = np.random.default_rng(0)
    levels = categories(kind, 3000, more, random)
    weights, columns = random.lognormal(0, spread, len(levels[0])), planted(levels, random)
    left, left_in = demeaned(levels, weights, columns)
    norms = np.sqrt(weights @ columns**2)
    assert (left <= 10 * left_in).all()
    assert (left_in <= 1e-9 * norms).all()
    assert max(steps) <= 100


@pytest.mark.parametrize("kind", GRAPHS[1:])
def test_the_estimate_holds_with_weights_of_any_size(kind):
    random = np.random.default_rng(1)
    levels = categories(kind, 600, ("year",), random)
    weights, columns = 10 ** random.uniform(-6, 6, len(levels[0])), planted(levels, random, 20)
    left, left_in = demeaned(levels, weights, columns)
    assert (left <= 100 * left_in).all()  # the margin with which it is used
    assert (left_in <= 1e-7 * np.sqrt(weights @ columns**2)).all()


def test_the_estimate_allows_for_the_rounding_of_long_sums():
    year = np.arange(200_000) % 2
    column = np.array([[0.1], [0.7]])[year]
    left, left_in = demeaned([year], np.ones(len(year)), column)
    assert 1e-13 * np.linalg.norm(column) < left <= left_in < 1e-10 * np.linalg.norm(column)


def test_a_well_connected_graph_gets_no_preconditioner(monkeypatch):
    monkeypatch.delattr(schur.Schur, "for_many_steps")
    random = np.random.default_rng(0)
    levels = categories("random", 3000, ("year",), random)
    columns = planted(levels, random)
    assert demeaned(levels, np.ones(len(columns)), columns)[0].max() < 1e-7


def graph_of(kind, workers=900):
    firm = firms_of(kind, workers, np.random.default_rng(0))
    table = sparse.csr_array((np.ones(len(firm)), (np.arange(len(firm)) // YEARS, firm)))
    return table, laplacian.links_of(sparse.csr_array(table.T @ table) / YEARS)


@pytest.mark.parametrize("kind", GRAPHS)
def test_the_inverse_is_symmetric_within_its_fill_and_near_the_true_one(kind, monkeypatch):
    monkeypatch.setattr(laplacian, "_SMALL_FILL", 0)
    monkeypatch.setattr(laplacian, "_WIDEST_BAND", 4)
    graph = graph_of(kind)[1]
    inverse, L = LaplacianInverse(graph), sparse.csgraph.laplacian(graph.toarray())
    B = inverse(np.eye(len(L)))
    assert inverse.fill <= 3 * graph.nnz
    assert_allclose(B, B.T, atol=1e-11 * np.abs(B).max())
    values, vectors = np.linalg.eigh(L)
    root = (vectors * np.sqrt(values.clip(min=0)))[:, values > 1e-9]
    spectrum = np.linalg.eigvalsh(root.T @ B @ root)
    assert (1 - 1e-7 if inverse.exact else 0.05) < spectrum[0] <= spectrum[-1] < 1 + 1e-7
    assert inverse.exact == (kind in ("chain", "islands"))


def test_a_tree_is_solved_exactly_with_next_to_no_fill():
    random, count = np.random.default_rng(0), 20_000
    child = np.arange(1, count)
    parent = (child * random.random(count - 1) ** 2).astype(int)
    half = sparse.csr_array((random.lognormal(size=count - 1), (child, parent)), (count, count))
    graph, x = half + half.T, random.normal(size=(count, 1))
    inverse = LaplacianInverse(graph)
    assert inverse.fill < 6 * count
    assert np.ptp(inverse(sparse.csgraph.laplacian(graph) @ x) - x) < 1e-7


def test_sampled_links_have_the_true_ones_as_their_mean():
    worker = np.array([3.0, 0, 1, 5, 1])
    table = sparse.csr_array(np.tile(worker, (20_000, 1)))
    sampled = schur._sampled_links(table, np.full(20_000, 1 / worker.sum())).toarray() / 20_000
    assert_allclose(sampled, np.outer(worker, worker) / 10 * (1 - np.eye(5)), rtol=0.06)


def test_links_are_formed_only_if_they_are_few():
    for kind, formed in (("band", True), ("random", False)):
        table = graph_of(kind)[0]
        links = schur._through_workers(table, np.full(900, 1 / YEARS))
        assert (links is not None) == formed
        if formed:
            assert_allclose(links.toarray(), (table.T @ table).toarray() / YEARS)


KEYS = st.lists(st.integers(-9, 9) | st.sampled_from([-(2**63), 2**63 - 1]), max_size=30)


@given(KEYS, KEYS, st.sampled_from([0, 2**63 - 10]))
def test_keys_are_numbered_and_found(known, asked, shift):
    known, asked = np.array(known, np.int64) + shift, np.array(asked, np.int64) + shift
    places, distinct = numbered(known)
    assert distinct[places].tolist() == known.tolist()
    assert sorted(distinct) == sorted(set(known))
    expected = {key: place for place, key in enumerate(distinct)}
    assert KeyIndex(distinct).places(asked).tolist() == [expected.get(key, -1) for key in asked]
