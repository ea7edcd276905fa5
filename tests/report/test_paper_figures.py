"""What goes into a paper: the times between events, the figures, and the LaTeX tables."""

import shutil
import subprocess
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import rayopt
from rayopt import flows, theory, triggers
from rayopt.report.latex import latex
from rayopt.report.page import paint, save_panels, styled
from rayopt.report.run_figures import run_panels
from rayopt.report.sweep_curves import curve_panels, curve_style
from rayopt.report.tables import brief_table, paper_table, summary_table
from rayopt.results.folder import RunFolder
from rayopt.results.summary.text import TextTable
from rayopt.results.sweeps import Sweep
from tests.support import quadratics, solve

COSTS, OPTIMUM = quadratics(4)


def drawn(panels, name):
    panel = next(panel for panel in panels if panel.name == name)
    with styled():
        paint(panel, (figure := Figure(panel.size, layout="constrained")).subplots())
    return figure


def test_intervals_are_those_of_the_events_and_survive_saving(tmp_path):
    result = solve(COSTS, "ring", method="pi", trigger="local", until=5)
    gaps = [np.diff(result.events.time[result.events.sender == i]) for i in range(4)]
    expected = [[len(each) + 1, each.min(), each.mean(), each.max()] for each in gaps]
    assert list(result.intervals) == ["events", "shortest", "mean", "longest"]
    np.testing.assert_allclose(result.intervals, expected)
    RunFolder(tmp_path).save(result)
    assert rayopt.load(tmp_path).intervals.equals(result.intervals)
    bars = drawn(run_panels(result), "intervals").axes[0].patches
    assert sum(bar.get_height() for bar in bars) == sum(map(len, gaps))


def test_intervals_of_a_period_of_silence_and_of_no_trigger():
    result = solve(COSTS, "ring", method="pi", trigger=triggers.Periodic(0.1), until=1)
    np.testing.assert_allclose(result.intervals, [[10, 0.1, 0.1, 0.1]] * 4)
    del result.events, result.intervals
    result.tables["events"] = {"time": np.array([0, 0, 0.001, 2]), "sender": np.array([0, 2, 2, 2])}
    np.testing.assert_allclose(result.intervals.events, [1, 0, 3, 0])
    np.testing.assert_allclose(result.intervals.longest, [np.nan, np.nan, 1.999, np.nan])
    assert drawn(run_panels(result), "intervals").axes[0].get_xscale() == "log"
    assert solve(COSTS, "ring", method="pi", until=0.1).intervals.empty


def test_the_spectrum_before_and_after_adaptation():
    result = solve(COSTS, "path", flow=flows.AdaptivePrimalDual(1.0), until=0.5)
    graph = nx.Graph()
    for (sender, receiver, _), weight in zip(result.graphs[0], result.weights[-1], strict=True):
        graph.add_edge(sender, receiver, weight=weight)
    spectrum = theory.adapted_spectrum(result)
    np.testing.assert_allclose(
        spectrum.before, 2 - 2 * np.cos(np.arange(4) * np.pi / 4), atol=1e-12
    )
    np.testing.assert_allclose(spectrum.after, nx.laplacian_spectrum(graph), atol=1e-12)
    after, before = drawn(run_panels(result), "spectrum").axes[0].lines
    assert (after.get_ydata() > before.get_ydata()).all()


def test_a_pdf_holds_its_fonts_as_truetype(tmp_path):
    result = solve([rayopt.costs.LeastSquares([[1]], [2])])
    save_panels(run_panels(result), tmp_path)
    content = (tmp_path / "figures" / "coefficients.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content


def made_up(methods, problems, length=1000.0):
    """A sweep of three seeds, in which the last method reaches the accuracy on only two."""
    settings, trials = [], {}
    for problem in problems:
        for method in methods:
            for seed in range(3):
                reached = (method, seed) != (methods[-1], 2)
                cost = 100.0 * (seed + 1) if reached else None
                row = {"status": "converged", "reached": reached, "is_flow": method == "pi"}
                row |= dict.fromkeys(("rounds", "messages", "time", "neighbour_bytes"), cost)
                curve = dict.fromkeys(
                    ("round", "messages", "bytes", "gradient_calls", "time"),
                    np.linspace(0, length, 20).tolist(),
                )
                curve["error"] = np.geomspace(1, 1e-5, 20).tolist()
                trials[len(settings)] = {"row": row | {"lambda2": len(settings)}, "curve": curve}
                settings.append({"network.agents": problem, "method": method, "seed": seed})
    return Sweep("", 1e-5, settings, {}, trials)


def test_curves_differ_without_their_colours():
    styles = [curve_style(k) for k in range(32)]
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == 32
    result = solve(COSTS, "ring", method="nids", tol=0.01)
    lines = drawn(run_panels(result), "agent_errors").axes[0].lines
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == 4


@pytest.mark.parametrize("length", [1.75e5, pytest.param(1.4e3, marks=pytest.mark.long)])
def test_tick_labels_do_not_overlap(length):
    panels = curve_panels(made_up(["a", "b", "c", "d", "e"], [4, 8], length))
    assert "error_gradient_calls" in [panel.name for panel in panels]
    figure = drawn(panels, "error_bytes")
    with styled():
        figure.draw_without_rendering()
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert len(boxes) > 2 and all(left.x1 + 5 < right.x0 for left, right in pairwise(boxes))
        assert [text.get_text() for text in axes.texts] == ["accuracy 1e-05"]


def test_the_papers_table_has_plain_headings_the_spread_and_a_key():
    table = paper_table(made_up(["nids", "pi"], [4, 8]))
    assert table.header == ["method", "agents 4", "agents 8"]
    assert [row[1] for row in table.rows] == ["200 (150–250)", "150 (125–175) [2/3]"]
    caption = latex(table).split(r"\caption")[1].splitlines()[0]
    assert "$10^{-5}$" in caption and "m of n seeds" in caption and "sums" not in caption


def test_only_a_flow_has_a_flow_time():
    table = summary_table(made_up(["nids", "pi"], [4]))
    assert [row[table.header.index("flow time")] for row in table.rows] == ["–", "150 (125–175)"]
    baselines = made_up(["nids", "extra"], [4])
    assert "flow time" not in summary_table(baselines).header + brief_table(baselines).header


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile_with_no_package_and_fit_the_page(tmp_path):
    names = [r"\input{x} & $_#%^~ [<|>] *", "[β = λ₂ é", *(f"method {k}" for k in range(20))]
    sweep = made_up(names, [4, 8, 16, 32, 64])
    tables = [paper_table(sweep), summary_table(sweep), TextTable("c", ["", "x"], [["*", "1e-09"]])]
    body = "".join(map(latex, tables))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout and "too large" not in done.stdout


def test_a_run_to_a_set_time_draws_the_true_optimum(tmp_path):
    RunFolder(tmp_path).save(solve(COSTS, "ring", method="diminishing-gradient", until=0.3))
    result = rayopt.load(tmp_path)
    assert np.linalg.norm(result.x - OPTIMUM) > 0.3 * np.linalg.norm(OPTIMUM)
    line = drawn(run_panels(result), "trajectories").axes[0].lines[-1]
    assert (line.get_label(), line.get_ydata()[0]) == ("optimum", pytest.approx(OPTIMUM[0]))
    errors = [
        line.get_ydata()[-1] for line in drawn(run_panels(result), "agent_errors").axes[0].lines
    ]
    np.testing.assert_allclose(errors, np.linalg.norm(result.states - OPTIMUM, axis=1))
