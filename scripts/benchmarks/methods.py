"""Rounds to 1e-6 on the diabetes table over a ring of 8, among methods with the same means."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.datasets import load_diabetes

import rayopt
from benchmarks.common import Row
from rayopt import baselines, costs

_MOST_ROUNDS, _MOST_ADMM_ROUNDS = 30_000, 2000
_GRADIENT_METHODS = (
    baselines.OPAPC,
    baselines.NIDS,
    baselines.EXTRA,
    baselines.GradientTracking,
    baselines.PushPull,
)


def _tuned(solve: Callable[..., rayopt.Result], kind: type, most: int) -> rayopt.Result | None:
    """The best run on a grid of steps, by quarter octaves, if any converges in `most` rounds."""
    default = solve(method=kind(), max_rounds=30).details["step"]
    always_stable = kind is baselines.DecentralizedADMM
    best = None
    for step in default * 2 ** np.arange(8 if always_stable else 5, -2.1, -0.25):
        run = solve(method=kind(step), max_rounds=best.rounds if best else most)
        if run.converged:
            best = run
        if run.status != "diverged" and not always_stable:
            break  # the longest stable step is the best one on so flat a problem
    return best


def _shown(run: rayopt.Result) -> str:
    rounds = "1 round" if run.rounds == 1 else f"{run.rounds:,} rounds"
    return f"{rounds}, {run.bytes / 1e6:.2g} MB"


def methods() -> Iterator[Row]:
    warnings.simplefilter("ignore", rayopt.ConvergenceWarning)
    X, y = load_diabetes(scaled=False, return_X_y=True)
    A = np.column_stack([X, np.ones(len(y))])
    blocks = [costs.LeastSquares(A[rows], y[rows]) for rows in np.array_split(np.arange(len(y)), 8)]
    exact = np.linalg.lstsq(A, y)[0]
    solve = partial(rayopt.solve, blocks, "ring", cluster="inline", tol=1e-6, reference=exact)
    standardised = partial(solve, standardize=True)

    admm = _tuned(standardised, baselines.DecentralizedADMM, _MOST_ADMM_ROUNDS)
    for kind in _GRADIENT_METHODS:
        run = _tuned(standardised, kind, _MOST_ROUNDS)
        if run is not None:
            yield Row(
                "Diabetes to 1e-6, ring of 8, neighbours only, standardised and tuned",
                f"`admm` {_shown(admm)}",
                f"`{kind.name}` {_shown(run)}",
                run.rounds / admm.rounds,
            )

    case = "The same, unscaled and untuned, if neighbours may share d×d matrices"
    tree, matrix = solve(method="tree-newton"), solve(method="matrix-admm")
    yield Row(
        case,
        f"`tree-newton` {_shown(tree)}",
        f"`matrix-admm` {_shown(matrix)}",
        matrix.rounds / tree.rounds,
    )

    ours = solve()
    newton = rayopt.solve(blocks, cluster="inline", tol=1e-6)
    yield Row(
        "The same with a network-wide sum in every round, unscaled and untuned",
        f"`consensus` {_shown(ours)}, and {ours.sum_bytes / 1e6:.2g} MB of sums",
        f"`newton` {_shown(newton)}",
        newton.rounds / ours.rounds,
    )
