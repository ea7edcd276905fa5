"""A run that falls short names only what can help it."""

from dataclasses import dataclass

import numpy as np
import pytest

import rayopt
from rayopt import ConvergenceWarning, InputError, baselines, flows, networks
from tests.support import quadratics, solve, table

X, y = table("diabetes")


def advice(**options):
    where = {"agents": 4, "graph": "ring", "cluster": "inline", "max_rounds": 30}
    with pytest.warns(ConvergenceWarning):
        return rayopt.fit(X.assign(y=y), "y", **where | options).result.message


@pytest.mark.parametrize("method", ["penalized-gradient", "diminishing-gradient", "dgd"])
def test_more_rounds_are_not_offered_to_an_inexact_method(method):
    message = advice(method=method)
    assert message.startswith("Ran out of rounds")
    assert "Raise max_rounds" not in message


def test_whitening_is_offered_only_where_it_would_help():
    assert "Raise max_rounds. The curvatures differ by a factor of 470" in advice(method="pi")
    assert "whiten" not in advice(method="pi", whiten=True)
    assert "whiten" not in advice(method="pg-extra", lasso=1.0)
    assert "as they are" in advice(method=flows.ProportionalIntegral())


def test_tuning_is_offered_only_to_a_flow_that_had_none():
    assert "cost_scale" in advice(method="pi", gains="alpha=2")
    assert "cost_scale" not in advice(method="pi")


def test_consensus_is_not_sent_to_a_graph_or_a_method_that_cannot_be_had():
    assert "better connected" in advice()
    assert "better connected" not in advice(graph="complete")
    switching = networks.switching([networks.named(name, 4) for name in ("ring", "star")], 1)
    assert "tree-newton" not in advice(graph=switching)


def test_a_refusal_names_only_flows_that_fit_the_graph():
    with pytest.raises(InputError, match=r"Use ProportionalIntegral .* or Unbalanced"):
        solve(quadratics()[0], "directed-ring", method="second-order", trigger="local")


def test_watching_costs_no_rounds_to_a_method_that_seldom_talks():
    @dataclass(frozen=True)
    class Seldom(baselines.Baseline):
        def start(self, x, agents):
            return {"x": x, "k": np.zeros(len(x))}

        def iterate(self, s, step, agents):
            x = s["x"] - step * agents.gradient(s["x"])
            if s["k"][0] % 5 == 4:
                x = yield from agents.mix(x)
            return {"x": x, "k": s["k"] + 1}

    short, full = (solve(quadratics()[0], "ring", method=Seldom(), until=t) for t in (5, 200))
    assert full.messages == 40 * 8
    assert full.rounds - short.rounds == 39
