"""The papers' exact flows, by name and whitened, on one table: what they claimed, and the truth."""

import pandas as pd

import rayopt
from surveys import references
from surveys.reporting import quietly
from surveys.tables import Problem
from surveys.verdicts import AGENTS, MOST_ROUNDS, Run

FLOWS = (
    "proportional-integral",
    "unbalanced",
    "second-order",
    "saddle-point",
    "adaptive-primal-dual",
)
WANTED = 0.95  # the share of the tables on which each must converge


def survey(problem: Problem) -> list[Run]:
    table = pd.DataFrame(problem.X).add_prefix("x").assign(y=problem.y)
    where = {"agents": AGENTS, "graph": "ring", "cluster": "inline", "max_rounds": MOST_ROUNDS}
    runs = []
    with quietly():
        reference = references.LeastSquares(problem.X, problem.y)
        for flow in FLOWS:
            result = rayopt.fit(table, "y", method=flow, whiten=True, **where).result
            claims = result.tol, result.status, result.rounds, result.accuracy
            true = reference.error(result.states)
            runs.append(Run(problem.name, "lstsq", flow, "default", *claims, true))
    return runs


def shortfalls(runs: list[Run]) -> list[str]:
    """Name the flows that converged on too few tables."""
    shares = pd.Series([run.status == "converged" for run in runs])
    shares = shares.groupby([run.method for run in runs]).mean()
    return [f"{flow} converged on {share:.0%}" for flow, share in shares.items() if share < WANTED]
