"""A slice of the survey of `auto`, and checks of the survey itself."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import metrics
from surveys import auto, auto_peers, auto_tables

SOURCES = {source.name: source for source in auto_tables.SOURCES}
TITANIC = SOURCES["datasets/Titanic"]


@pytest.mark.long
def test_auto_predicts_as_well_as_scikit_learn():
    # Large tables: on a few small ones, the luck of the folds moves the median by over 2%.
    names = ("datasets/Titanic", "vcdExtra/Bartlett", "datasets/quakes")
    assert auto.survey(0, [SOURCES[name] for name in names]).failures == []


def test_a_contingency_table_is_expanded_and_split():
    rows = auto_tables.split(TITANIC, seed=0)
    assert list(rows.features) == ["Class", "Sex", "Age"]
    assert sorted([*rows.training, *rows.test]) == list(range(2201))
    assert rows.label.sum() == 711


def test_the_poisson_lasso_is_statsmodels():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 3))
    y = random.poisson(np.exp(1 + X @ [0.5, -0.3, 0]))
    model = sm.GLM(y, sm.add_constant(X), sm.families.Poisson())
    wanted = model.fit_regularized(alpha=[0, 0.3, 0.3, 0.3]).params
    fitted = auto_peers.PoissonLasso(0.3).fit(X, y)
    assert [fitted.intercept_, *fitted.coef_] == pytest.approx(wanted, abs=1e-4)


def test_the_losses_are_scikit_learns():
    scores, y = np.array([-1.0, 0.5, 2.0]), np.array([0, 0, 1])
    wanted = {
        "lstsq": metrics.mean_squared_error(y, scores),
        "logistic": metrics.log_loss(y, 1 / (1 + np.exp(-scores))),
        "poisson": metrics.mean_poisson_deviance(y, np.exp(scores)) / 2,
        "svm": metrics.zero_one_loss(y, scores > 0),
    }
    found = {kind: auto_peers.losses(kind, scores, y).mean() for kind in wanted}
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("gain", "kept", "status", "faults"),
    [
        (0.2, 1.0, "converged", []),
        (0.2, 1.0, "stalled", ["stalled"]),
        (0.2, 0.8, "converged", ["median"]),
        (0.2, 0.3, "converged", ["median", "keeps 30%"]),
        (0.001, 0.0, "converged", []),  # the peer's gain may be chance
    ],
)
def test_each_target_can_be_missed(gain, kept, status, faults):
    plain, gains = np.ones(400), gain + np.tile([-0.1, 0.1], 200)
    found = auto.ratio_and_gain(plain - kept * gains, plain - gains, plain)
    failures = auto.report([auto.Comparison(TITANIC, "a model", status, *found)]).failures
    assert len(failures) == len(faults)
    assert all(words in text for words, text in zip(faults, failures, strict=True))
