"""What a method may draw: uniform numbers, a shared coin, and minibatches."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

import rayopt
from rayopt import ConvergenceWarning, InputError, baselines, costs
from rayopt.costs.linear import LinearCost
from rayopt.losses.squared import Squared
from rayopt.numerics.design import design_of
from rayopt.numerics.scaling import Coordinates
from tests.resuming import resumed
from tests.support import quadratics, solve

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(6, 2)) + 1, RANDOM.normal(size=6)
X = np.array([0.3, -0.7])
ROWS = [costs.LeastSquares(A[k:], B[k:]) for k in range(3)]


def calling(ask, **attributes):
    """A method that calls `ask(agents, x)` at its start, and twice in each iteration."""

    class Asking(baselines.Baseline):
        def start(self, x, agents):
            ask(agents, x)
            return {"x": x}

        def iterate(self, s, step, agents):
            ask(agents, s["x"])
            ask(agents, s["x"])
            return {"x": (yield from agents.mix(s["x"]))}

    return type("Asking", (Asking,), attributes)()


def test_every_draw_is_fresh_and_has_its_distribution():
    draws = []

    def ask(agents, x):
        draws.append((agents.random(2), agents.coin(0.3), agents.batch(2)))

    solve(ROWS, "ring", method=calling(ask), until=100)
    numbers, coins, batches = zip(*draws, strict=True)
    assert len(np.unique(numbers)) == 201 * 3 * 2
    assert stats.kstest(np.ravel(numbers), "uniform").pvalue > 1e-3
    assert stats.binomtest(sum(coins), 201, 0.3).pvalue > 1e-3
    assert coins[1::2] != coins[2::2]
    for agent, rows in enumerate(np.transpose(batches, (1, 0, 2))):
        assert (rows[:, 0] < rows[:, 1]).all()
        assert stats.chisquare(np.bincount(rows.ravel(), minlength=6 - agent)).pvalue > 1e-3


@dataclass(frozen=True)
class Noisy(baselines.Baseline):
    def start(self, x, agents):
        return {"x": x + agents.random(2)}

    def iterate(self, s, step, agents):
        x = s["x"] - step * agents.gradient(s["x"], agents.batch(2))
        x = x + agents.random(2) - agents.random(2) * agents.coin(0.5)
        return {"x": (yield from agents.mix(x))}


def test_draws_follow_the_seed_and_go_on_after_a_resume(tmp_path):
    options = {"method": Noisy(), "until": 40}
    whole = solve(ROWS, "ring", **options)
    assert (solve(ROWS, "ring", seed=1, **options).states != whole.states).all()
    assert (
        resumed(ROWS, "ring", after=30, folder=tmp_path, **options).states == whole.states
    ).all()


@pytest.mark.long
def test_draws_do_not_depend_on_the_placement():
    inline = solve(ROWS, "ring", method=Noisy(), until=10)
    spread = rayopt.solve(ROWS, "ring", method=Noisy(), until=10, actors=2)
    assert (spread.states == inline.states).all()


def test_a_minibatch_counts_as_its_share_of_the_rows():
    method = calling(lambda agents, x: agents.gradient(x, agents.batch(5)))
    result = solve(ROWS, "ring", method=method, until=90)
    assert result.details["gradient_calls"] == round(180 * (5 / 6 + 1 + 1) / 3)


def test_a_minibatch_gradient_is_its_rows_scaled_up():
    rows, signs = np.array([1, 4]), np.sign(B)
    cost = costs.Logistic(sparse.csr_array(A), signs) + costs.Quadratic(np.eye(2), [1, 0])
    slopes = -signs * expit(-signs * (A @ X))
    expected = 3 * slopes[rows] @ A[rows] + X + [1, 0]
    np.testing.assert_allclose(cost.batch_gradient(X, rows, 3.0), expected, rtol=1e-13)


MIXING = Coordinates(np.array([2, 0.5]), np.array([0.3, 0.1]), np.array([1, -0.5]), X)


@pytest.mark.parametrize(
    "cost",
    [
        LinearCost(design_of(A), B, Squared(), np.arange(6.0), 2.0, offset=B**2),
        LinearCost(design_of(A), B, Squared(), np.arange(6.0), 2.0).substituted(MIXING),
        costs.Logistic(A, np.sign(B)).substituted(MIXING).substituted(MIXING),
        costs.Huber(A[:4], B[:4])
        + costs.Quadratic(np.eye(2), X)
        + costs.LeastSquares(A[4:], B[4:]),
    ],
)
def test_minibatch_gradients_average_to_the_gradient(cost):
    assert cost.row_count == 6
    estimates = [cost.batch_gradient(X, np.array(rows), 3.0) for rows in combinations(range(6), 2)]
    np.testing.assert_allclose(np.mean(estimates, axis=0), cost.gradient(X), rtol=1e-12)
    assert np.std(estimates, axis=0).min() > 0.01


@pytest.mark.parametrize(
    "options",
    [{}, {"whiten": True, "cost_scale": 0.5}, {"kind": "logistic", "ridge": 1.0}],
    ids=str,
)
def test_on_a_table_minibatches_are_of_its_rows(options):
    frame = pd.DataFrame(RANDOM.normal(size=(60, 2)), columns=["a", "b"]).assign(
        y=np.arange(60) % 3
    )
    errors = []

    def ask(agents, x):
        assert [len(rows) for rows in agents.batch(99)] == [20] * 3
        halves = [agents.gradient(x + 1, [np.arange(k, 20, 2)] * 3) for k in (0, 1)]
        errors.append(np.abs(np.mean(halves, axis=0) - agents.gradient(x + 1)).max())

    run = {"agents": 3, "graph": "ring", "max_rounds": 40, "cluster": "inline"} | options
    with pytest.warns(ConvergenceWarning):
        rayopt.fit(frame, "y", method=calling(ask, minibatches=True), **run)
    assert max(errors) < 1e-12
    if not options:
        with pytest.raises(InputError, match="minibatches = True"):
            rayopt.fit(frame, "y", method=calling(ask), **run)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda agents, x: agents.batch(2), "agent 0 has no rows"),
        (lambda agents, x: agents.batch(0), "minibatch's size"),
        (lambda agents, x: agents.coin(30), "is a probability"),
    ],
)
def test_a_bad_draw_is_explained(ask, reason):
    with pytest.raises(InputError, match=reason):
        solve(quadratics(3)[0], "ring", method=calling(ask), until=1)


def test_a_method_sees_each_agents_hessian_at_its_own_point():
    seen, agents = [], [ROWS[0], costs.Logistic(A, np.sign(B))]
    solve(
        agents, "ring", method=calling(lambda a, x: seen.append(a.hessian(x))), x0=[-X, X], until=1
    )
    p = expit(A @ X)
    np.testing.assert_allclose(seen[0], [A.T @ A, A.T * (p * (1 - p)) @ A], rtol=1e-12)
