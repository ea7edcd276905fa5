"""Each method at each tolerance on one table: what it claimed, and what was true."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import rayopt
from surveys import references
from surveys.tables import Problem

AGENTS, MOST_ROUNDS = 8, 3000
METHODS = {
    "lstsq": ("newton", "consensus", "tree-newton", "matrix-admm"),
    "svm": ("newton", "consensus"),
}
TOLERANCES = (1e-2, 1e-4, None)
SVM_ROWS = 1000  # evenly spaced through the table, so that the reference stays quick


class Run(NamedTuple):
    table: str
    kind: str
    method: str
    asked: str
    tol: float
    status: str
    rounds: int
    claimed: float
    true: float

    @property
    def false_verdict(self) -> bool:
        return self.status == "converged" and not self.true <= self.tol

    @property
    def overstatement(self) -> float:
        """How many times better than it is the run claims to be."""
        return self.true / self.claimed


def survey(
    problem: Problem, kinds: Sequence[str], tolerances: Sequence[float | None] = TOLERANCES
) -> list[Run]:
    runs = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for kind in kinds:
            X, y = problem.X, problem.y
            if kind == "svm":
                rows = np.unique(np.linspace(0, len(y) - 1, SVM_ROWS).astype(int))
                X, y = X[rows], np.where(y[rows] > y[rows].mean(), 1.0, -1.0)
            reference = (references.Svm if kind == "svm" else references.LeastSquares)(X, y)
            estimator = rayopt.LinearSVC if kind == "svm" else rayopt.LinearRegression
            for method in METHODS[kind]:
                for tol in tolerances if method in ("newton", "consensus") else [None]:
                    graph = None if method == "newton" else "ring"
                    where = {
                        "agents": AGENTS,
                        "graph": graph,
                        "method": method,
                        "cluster": "inline",
                    }
                    result = estimator(**where, tol=tol, max_rounds=MOST_ROUNDS).fit(X, y).result_
                    runs.append(
                        Run(
                            problem.name,
                            kind,
                            method,
                            f"{tol:g}" if tol else "default",
                            result.tol,
                            result.status,
                            result.rounds,
                            result.accuracy,
                            reference.error(result.states),
                        )
                    )
    return runs
