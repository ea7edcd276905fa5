"""Every loss, penalty, kind of error and method, under every change that must not matter."""

import numpy as np
import pytest

import rayopt
from rayopt.linear.approaches import Approach
from rayopt.numerics.design import Design
from tests.laws.changes import LAWS, Changed, narrow_pages
from tests.laws.models import MODELS
from tests.support import long

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")
QUICK_SHARE = 4  # without --long, a quick model meets every fourth law, and the next three the rest
CELLS = [
    (long if model.slow or (row + column) % QUICK_SHARE else pytest.param)(model, law)
    for row, model in enumerate(sorted(MODELS, key=lambda model: model.slow))
    for column, law in enumerate(LAWS)
    if law.holds_for(model)
]
# Two fits are each within 1e-8 of the optimum in standardised units, and a score adds up columns.
SCORES = 1e-6
ERRORS = 1e-6
_originals = {}


def fit(model, changed):
    options = {"agents": 3, "cluster": "inline", "weight": "w"} | model.keywords | changed.options
    data = changed.rows if changed.data is None else changed.data
    features = [*model.features, *changed.more_features]
    if "kernel" in options:
        numbers = changed.rows[features].select_dtypes("number")
        options["landmarks"] = numbers.drop_duplicates(model.features)[:8].to_numpy(float)
    return rayopt.fit(data, "y", features=features, **options)


def original(model):
    if str(model) not in _originals:
        _originals[str(model)] = fit(model, Changed(model.table()))
    return _originals[str(model)]


def assert_same_svm(first, second, scores):
    """A gap bounds the objective, and by strong convexity the slopes, but not the intercept."""
    gap = first.result.accuracy + second.result.accuracy
    assert second.result.value == pytest.approx(first.result.value, rel=gap)
    apart = np.std(scores[0] - scores[1], axis=0).max()
    deviations = [] if first.stored.kernel else first.stored.deviations
    assert apart <= 2 * np.sqrt(gap * first.result.value) * max([*deviations, 3])


@pytest.mark.parametrize(("model", "law"), CELLS, ids=lambda part: getattr(part, "name", str(part)))
def test_law(model, law, tmp_path, monkeypatch):
    table = model.table()
    changed = law.change(table, model, tmp_path)
    first = original(model)
    for name, value in changed.patches.items():
        monkeypatch.setattr(name, value)
    second = fit(model, changed)
    assert (first.status, second.status) == ("converged", "converged"), second.result.message
    assert first.classes == second.classes
    scores = first.decision_function(table), second.decision_function(changed.rows)
    if model.loss.joint and model.classes > 2:  # only their differences predict anything
        scores = [each - each[:, :1] for each in scores]
    before, after = first.result.summary, second.result.summary
    if model.tuned:
        assert after["cv"]["chosen"] == pytest.approx(before["cv"]["chosen"], rel=1e-6)
    if model.loss.is_svm:
        assert_same_svm(first, second, scores)
    else:
        assert np.abs(scores[0] - scores[1]).max() <= SCORES * np.abs(scores[0]).max()
    if changed.same_errors and not first.stored.kernel:
        assert (after["rows"], after["df_residual"]) == (before["rows"], before["df_residual"])
        errors = (np.array(each.standard_errors.loc["education"]) for each in (first, second))
        # As in fixest, the repair of a covariance depends on how the columns are expressed.
        recoded = law.name.startswith(("copied", "combined", "shifted", "rescaled", "renamed"))
        if not (recoded and before.get("covariance_repaired")):
            assert np.allclose(*errors, rtol=ERRORS, atol=0, equal_nan=True)
        assert after.get("no_errors") == before.get("no_errors")


def test_the_laws_reach_every_approach(monkeypatch):
    """So a new one cannot be added without a model that tries it."""
    met = set()

    def seen(approach, training):
        met.add(type(approach))
        raise rayopt.InputError("That is all that was wanted.")

    for approach in Approach.__subclasses__():
        monkeypatch.setattr(approach, "prepare", seen)
    for model in MODELS:
        if not model.options:
            with pytest.raises(rayopt.InputError, match="all that was wanted"):
                fit(model, Changed(model.table()))
    assert met == set(Approach.__subclasses__())


def test_the_laws_reach_every_design(monkeypatch, tmp_path):
    met = set()

    def watched(product):
        return lambda design, *more: met.update(type(design).__mro__) or product(design, *more)

    for kind in Design.__subclasses__():
        monkeypatch.setattr(kind, "scores", watched(kind.scores))
    wanted = (
        "hinge, dense, penalty_units=standard",
        "hinge, coded",
        "hinge, sparse",
        "hinge, wide",
    )
    for model in (model for model in MODELS if str(model) in wanted):
        fit(model, Changed(model.table()))
        changed = narrow_pages(model.table(), model, tmp_path)
        with monkeypatch.context() as patch:
            for name, value in changed.patches.items():
                patch.setattr(name, value)
            fit(model, changed)
    assert met >= set(Design.__subclasses__())
