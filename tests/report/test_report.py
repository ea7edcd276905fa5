import base64
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import rayopt
from rayopt import flows
from rayopt.report.sweep_page import verdict
from rayopt.results.sweeps import Sweep
from tests.support import quadratics, solve

matplotlib.use("agg")


def test_users_text_stays_text(fit, tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", r"$\bad{$", "[red]\x1b[2J"]
    pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=[*names, "<i>y"]).to_csv(
        "a.csv", index=False
    )
    fit("a.csv", "--out", "run", "--graph", "ring", target="<i>y")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "<script" not in page and "<i>" not in page and "&lt;script&gt;alert(1)" in page
    assert "'=1+1" in (tmp_path / "run" / "coefficients.csv").read_text()
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert (
        len(sources)
        == len(list(tmp_path.glob("run/figures/*.png")))
        == len(list(tmp_path.glob("run/figures/*.svg")))
        == len(list(tmp_path.glob("run/figures/*.pdf")))
        == 8
    )
    for source in sources:
        image = ElementTree.fromstring(
            base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        )
        assert not any(node.tag.endswith("script") for node in image.iter())


def test_the_terminal_gets_no_markup_or_control_characters(cli):
    pd.DataFrame({"[red]\x1b[2J": [1, 2, 4], "y": [1, 2, 3]}).to_csv("a.csv", index=False)
    assert "[red]?[2J" in cli("lstsq", "a.csv", "--target", "y", "--cluster", "inline").out


def test_plot_has_the_panels_that_apply():
    result = solve(
        quadratics(4)[0], "ring", flow=flows.AdaptivePrimalDual(), trigger="local", until=2
    )
    titles = [axes.get_title("left") for axes in result.plot().axes]
    assert {"Network", "Messages in time", "Adapted weights", "Error against bytes"} < set(titles)
    assert [
        axes.get_title("left")
        for axes in solve([rayopt.costs.LeastSquares([[1]], [2])]).plot().axes
    ] == ["The optimum"]


@pytest.mark.long
def test_a_diverged_run_has_a_report_too(tmp_path, cli):
    with pytest.warns(rayopt.ConvergenceWarning):
        solve(quadratics(4)[0], "ring", method="pi", integrator="euler", step=1e80, out="run")
    (tmp_path / "run" / "report.html").unlink()
    assert cli("report", "run").status == 0
    assert "Diverged" in (tmp_path / "run" / "report.html").read_text()
    assert cli("report", ".").status == 2


@pytest.mark.parametrize(("trials", "rest"), [(2, "The other: 1"), (3, "The others: 2")])
def test_a_sweeps_verdict_counts_the_other_trials(trials, rest):
    ended = {0: {"row": {"status": "converged", "reached": True}}}
    sweep = Sweep("", 0.1, [{"seed": k} for k in range(trials)], {}, ended)
    assert verdict(sweep).endswith(f"{rest} not yet run.")
