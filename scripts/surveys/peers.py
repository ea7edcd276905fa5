"""Coefficients and standard errors beside those of statsmodels, pyfixest and scikit-learn."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import Lasso

import rayopt
from surveys.references import without_negative_eigenvalues
from surveys.tables import Problem

COEFFICIENTS, ERRORS, LASSO = 1e-8, 1e-6, 1e-6
_MOST_CONDITION = 1e4  # of the standardised columns; past it, the peers' own rounding shows
_LEAST_ROWS_PER_COLUMN = 10  # so that effects and clusters leave degrees of freedom


class Comparison(NamedTuple):
    table: str
    model: str
    coefficients: float  # the relative distance, in standardised units
    errors: float  # the largest relative difference

    @property
    def agrees(self) -> bool:
        limit = LASSO if self.model.startswith("lasso") else COEFFICIENTS
        return self.coefficients <= limit and self.errors <= ERRORS


def _frame(problem: Problem) -> tuple[pd.DataFrame, list[str]]:
    """Sorted by the target, so the agents' rows differ and every group spans all of them."""
    order = np.argsort(problem.y, kind="stable")
    names = [f"x{k}" for k in range(problem.X.shape[1])]
    table = pd.DataFrame(problem.X[order], columns=names).assign(y=problem.y[order])
    random, count = np.random.default_rng(0), len(table)
    return table.assign(
        a=random.integers(count // 4, size=count),
        b=random.integers(12, size=count),
        c=random.integers(9, size=count),
        w=random.uniform(0.5, 2, count),
        high=(table.y > table.y.median()).astype(int),
        count=(table.y.rank(pct=True) * 6).astype(int),
    ), names


def _peers(table: pd.DataFrame, names: list[str]) -> Iterator[tuple[str, dict[str, Any], Any, Any]]:
    """Each model's name, rayopt's options for it, and the peer's slopes and standard errors."""
    from pyfixest import feols

    X = table[names]
    deviations = X.std(ddof=0)
    standard = (X - X.mean()) / deviations  # where the peers are at their most accurate
    A = sm.add_constant(standard)

    def slopes(fit: Any) -> tuple[Any, Any]:
        return fit.params[names] / deviations, fit.bse[names] / deviations

    weighted = sm.WLS(table.y, A, table.w)
    by_b = {"cov_type": "cluster", "cov_kwds": {"groups": table.b}}
    kinds = {"classical": {}, "robust": {"cov_type": "HC1"}, "cluster:b": by_b}
    for errors, options in kinds.items():
        ours = {"errors": errors, "weight": "w"}
        yield f"weighted, {errors} (statsmodels)", ours, *slopes(weighted.fit(**options))
    # The repair of negative eigenvalues depends on the units, so it is made in the table's own.
    fit = weighted.fit(cov_type="cluster", cov_kwds={"groups": table[["b", "c"]].to_numpy()})
    units = np.diag(np.append(1, 1 / deviations))
    units[0, 1:] = -table[names].mean() / deviations
    repaired = without_negative_eigenvalues(units @ fit.cov_params().to_numpy() @ units.T)
    ours, errors = {"errors": "cluster:b,c", "weight": "w"}, np.sqrt(repaired.diagonal()[1:])
    yield "weighted, cluster:b,c (statsmodels)", ours, slopes(fit)[0], errors
    for kind, target, family in (("logistic", "high", "Binomial"), ("poisson", "count", "Poisson")):
        fit = sm.GLM(table[target], A, getattr(sm.families, family)()).fit(tol=1e-13)
        if fit.bse[names].max() < 1e2 and table[target].nunique() > 1:  # else it is separated
            yield f"{kind} (statsmodels)", {"kind": kind, "target": target}, *slopes(fit)
    formula = f"y ~ {' + '.join(names)} | a + b"
    scaled = table.assign(**standard, y=(table.y - table.y.mean()) / table.y.std())
    units = deviations / table.y.std()
    for errors, theirs in (
        ("classical", "iid"),
        ("robust", "hetero"),
        ("cluster:b", {"CRV1": "b"}),
    ):
        fit = feols(formula, scaled, theirs, fixef_tol=1e-11)
        if len(fit.coef()) == len(names):
            ours = {"errors": errors, "absorb": ["a", "b"]}
            yield (
                f"absorbed, {errors} (pyfixest)",
                ours,
                fit.coef() / units,
                fit.se() / units,
            )
    weight = np.abs(standard.T @ table.y).max() / 20
    lasso = Lasso(weight / len(table), tol=1e-14, max_iter=10**6).fit(standard, table.y)
    ours = {"lasso": weight, "penalty_units": "standard"}
    yield "lasso (scikit-learn)", ours, lasso.coef_ / deviations, None


def compared(problem: Problem) -> list[Comparison]:
    warnings.simplefilter("ignore")
    table, names = _frame(problem)
    deviations = table[names].std(ddof=0)
    if len(table) < _LEAST_ROWS_PER_COLUMN * (len(names) + 3) or not deviations.all():
        return []
    if np.linalg.cond((table[names] - table[names].mean()) / deviations) > _MOST_CONDITION:
        return []
    found = []
    for name, options, coef, errors in _peers(table, names):
        common = {"target": "y", "features": names, "agents": 3, "cluster": "inline"}
        model = rayopt.fit(table, **common | options)
        apart = np.linalg.norm((model.coef[names] - coef) * deviations)
        ratios = 1.0 if errors is None else model.standard_errors[names] / errors
        distance = apart / np.linalg.norm(coef * deviations)
        found.append(Comparison(problem.name, name, distance, np.abs(ratios - 1).max()))
    return found


def agreement(comparisons: list[Comparison]) -> str:
    lines = ["| model (peer) | tables | coefficients | standard errors |", "|---|---|---|---|"]
    for model, own in pd.DataFrame(comparisons).groupby("model", sort=False):
        worst = own[["coefficients", "errors"]].max(skipna=False)
        errors = f"{worst.errors:.0e}" if worst.errors else ""
        lines.append(f"| {model} | {len(own)} | {worst.coefficients:.0e} | {errors} |")
    return "\n".join(lines)
