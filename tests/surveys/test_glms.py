"""A slice of the survey of GLMs, and checks of the survey itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from surveys import glm_references, glms
from surveys.glm_tables import Case

import rayopt

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")


def table():
    random = np.random.default_rng(0)
    x, rare = random.normal(size=120), np.arange(120) < 10
    counts = random.poisson(np.exp(0.3 * x))
    return pd.DataFrame(
        {"x": x, "year": random.integers(2000, 2009, 120), "rare": rare, "y": counts}
    )


@pytest.mark.long
def test_whole_tables_agree_with_the_references():
    assert glms.survey(seed=0, count=5).failures == []


@pytest.mark.parametrize(
    ("kind", "x", "y", "separated"),
    [
        ("logistic", [1, 2, 3, 4], [0, 1, 0, 1], []),
        ("logistic", [1, 2, 3, 4], [0, 0, 1, 1], [0, 1, 2, 3]),
        ("logistic", [1, 2, 2, 3], [0, 0, 1, 1], [0, 3]),
        ("logistic", [1, 2, 3, 4, 5, 6], [0, 1, 2, 0, 1, 2], []),
        ("logistic", [0, 0, 0, 1, 1], [0, 1, 2, 0, 1], [3, 4]),
        ("poisson", [1, 2, 3], [0, 5, 0], []),
        ("poisson", [1, 2, 2], [0, 5, 0], [0]),
    ],
)
def test_the_linear_program_finds_the_separated_rows(kind, x, y, separated):
    found = glm_references.separated_rows(kind, 1e6 + np.array(x, float)[:, None], np.array(y))
    assert list(np.flatnonzero(found)) == separated


def test_the_reference_estimates_only_what_is_identified():
    rows = table().astype(float)
    X = rows[["x", "year", "rare"]]
    plain = sm.GLM(rows.y, X.assign(one=1.0), sm.families.Poisson()).fit(tol=1e-13)
    copied = X.assign(copy=1e5 * X.rare).to_numpy()
    found = glm_references.maximum("poisson", copied, rows.y.to_numpy())
    for ours, theirs in ((found.coefficients, plain.params), (found.errors, plain.bse)):
        wanted = [theirs.x, theirs.year, np.nan, np.nan, theirs.one]
        assert ours[:, 0] == pytest.approx(wanted, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("fitted", "judged", "fault"),
    [
        ("as drawn", "as drawn", None),
        ("one more", "as drawn", "the scores are off"),
        ("one more", "as drawn", "the standard error of"),
        ("as drawn", "separated", "10 rows are separated"),
        ("separated", "as drawn", "a maximum exists"),
        ("separated", "separated, one more", "x is"),
        ("as drawn", "a gap", "120 rows are used, not 119"),
    ],
)
def test_a_fit_to_other_rows_is_caught(fitted, judged, fault):
    rows = table()
    more = rows.assign(y=rows.y + (rows.index == 50))
    variants = {
        "as drawn": rows,
        "one more": more,
        "separated": rows.assign(y=rows.y.mask(rows.rare, 0)),
        "separated, one more": more.assign(y=more.y.mask(rows.rare, 0)),
        "a gap": rows.assign(x=rows.x.mask(rows.index == 50)),
    }
    model = rayopt.fit(variants[fitted], target="y", kind="poisson", cluster="inline")
    found = glms.judged(Case("a case", "counts", variants[judged], "y"), model)
    assert not found.unchecked
    assert any(fault in text for text in found.faults) if fault else not found.faults


def test_refusing_every_table_fails():
    assert glms.report([glms.Comparison("a case", "counts", "", [], "refused")]).failures
