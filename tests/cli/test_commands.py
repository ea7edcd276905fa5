import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

import rayopt
from rayopt.data.sources import parts
from tests.support import WORKLOADS, distance, lstsq, table, weights, with_ones

X, y = table("diabetes")


@pytest.fixture
def diabetes(tmp_path):
    X.assign(y=y).to_csv(tmp_path / "diabetes.csv", index=False)
    return "diabetes.csv"


@pytest.fixture
def cancer(tmp_path):
    features, target = table("cancer")
    frame = features.assign(y=np.where(target, "benign", "malignant"))
    frame[:450].sort_values("y").to_csv(tmp_path / "train.csv", index=False)
    frame[450:].to_csv(tmp_path / "test.csv", index=False)
    return frame


def test_json_has_the_promised_keys_and_placement_changes_nothing(cli, diabetes):
    words = ["lstsq", diabetes, "--target", "y", "--agents", 8, "--graph", "ring", "--json"]
    inline, spread, packed = (
        cli(*words, *more).json
        for more in (["--cluster", "inline"], ["--actors", 8], ["--actors", 3])
    )
    assert set(inline) >= {
        "status",
        "method",
        "agents",
        "actors",
        "rows",
        "coef",
        "intercept",
        "objective",
        "rounds",
        "messages",
        "bytes",
        "seconds",
    }
    assert set(inline["seconds"]) == {"start", "load", "solve"}
    assert (spread["method"], spread["actors"], packed["actors"]) == ("consensus", 8, 3)
    for key in ("coef", "intercept", "rounds", "messages", "bytes"):
        assert inline[key] == spread[key] == packed[key]
    assert distance(weights(inline), lstsq(X, y)) <= 1e-8


def test_the_summary_is_readable(cli, diabetes):
    text = cli("lstsq", diabetes, "--target", "y", "--cluster", "inline").out
    for words in (
        "bmi",
        "5.602962",
        "R² 0.517748",
        "RMSE 53.4761",
        "newton",
        "Rounds",
        "Traffic",
        "Shared",
    ):
        assert words in text


@pytest.mark.parametrize("more", [[], ["--graph", "star"]])
def test_bounds(fit, diabetes, more):
    limits = np.append(-np.ones(10), -np.inf), np.append(np.full(10, 5), np.inf)
    expected = lsq_linear(with_ones(X), y, limits, "bvls", tol=1e-15).x
    assert distance(weights(fit(diabetes, "--bounds", "-1,5", *more).json), expected) <= 1e-8


def test_a_named_flow_an_edge_list_and_a_trigger(fit, diabetes, tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\na,b\nb,c\nc,a\na,c\n")
    for more in (
        ["--graph", "edges.csv", "--directed", "--method", "unbalanced"],
        ["--graph", "ring", "--trigger", "local"],
    ):
        result = fit(diabetes, "--features", "bmi,bp", *more).json
        assert distance(weights(result), lstsq(X[["bmi", "bp"]], y)) <= 1e-8


def test_not_converging_exits_with_3(fit, diabetes):
    outcome = fit(diabetes, "--graph", "ring", "--max-rounds", 40)
    assert (outcome.status, outcome.json["status"], outcome.json["rounds"] <= 40) == (
        3,
        "max_rounds",
        True,
    )
    assert "accuracy of" in outcome.err


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["--target", "bmj"], 'Did you mean "bmi"'),
        ([], "--target"),
        (["--target", "y", "--graph", "split.txt"], "disconnected"),
        (["--target", "y", "--graph", "rnig"], 'Did you mean "ring"'),
        (["--target", "y", "--graph", "split.txt", "--agents", 5], "disconnected|4 nodes"),
        (["--target", "y", "--method", "consensus"], "needs a graph"),
        (["--target", "y", "--ridge", -1], "ridge must be"),
        (["--target", "y", "--ridge", "nan"], "ridge must be"),
        (["--target", "y", "--bounds", "2,1"], "infeasible"),
        (["--target", "y", "--bounds", "2"], "LO,HI"),
        (["--target", "y", "--agents", 0], "agents"),
        (["--target", "y", "--test", "absent.csv"], "does not exist"),
        (["--target", "y", "--out", "."], "already holds other files"),
        (["diabetes.csv", "--target", "y"], "given twice"),
    ],
)
def test_bad_input_exits_with_2_before_any_cluster_is_tried(cli, diabetes, tmp_path, words, reason):
    (tmp_path / "split.txt").write_text("0 1\n2 3\n")
    outcome = cli("lstsq", diabetes, *words, "--cluster", "127.0.0.1:1")
    assert (outcome.status, outcome.out) == (2, "")
    assert any(part in outcome.err for part in reason.split("|")), outcome.err


def test_svm_with_text_labels_a_test_file_and_predictions(fit, cli, cancer):
    result = fit(
        "train.csv", "--agents", 4, "--test", "test.csv", "--out", "model", command="svm"
    ).json
    assert (result["classes"], result["gap"] <= 1e-6) == (["benign", "malignant"], True)
    scores = with_ones(cancer.drop(columns="y")) @ weights(result)
    right = np.where(scores > 0, "malignant", "benign") == cancer.y
    assert (result["accuracy"], result["test"]["accuracy"]) == pytest.approx(
        (right[:450].mean(), right[450:].mean())
    )
    outcome = cli("predict", "model", "test.csv")
    predictions = pd.read_csv(io.StringIO(outcome.out))
    np.testing.assert_allclose(predictions.score, scores[450:])
    assert (predictions.prediction == cancer.y[450:].to_numpy()).mean() == result["test"][
        "accuracy"
    ]
    assert f"accuracy {right[450:].mean():.2%}" in outcome.err


def test_svm_refuses_one_class_and_a_continuous_target(fit, diabetes):
    X.assign(y="a").to_csv("same.csv", index=False)
    assert "only one class" in fit("same.csv", command="svm").err
    assert "looks continuous" in fit(diabetes, command="svm").err
    assert fit(diabetes, "--class-weight", "2=3", command="svm", target="sex").json["classes"] == [
        1,
        2,
    ]


def test_predict_keeps_every_row_and_says_what_it_did(fit, cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "x,kind,day,y\n"
        + "".join(
            f"{k},{'ab'[k % 2]},2024-01-{k * k % 27 + 1:02},{2 * k + 10 * (k % 2)}\n"
            for k in range(12)
        )
    )
    fit("a.csv", "--out", "model")
    (tmp_path / "new.csv").write_text(
        "Day;KIND;X\n13.01.2024;b;1,5\n14.01.2024;c;2\n15.01.2024;a;\n;;\n16.01.2024;a;3\n"
    )
    outcome = cli("predict", "model", "new.csv", "--out", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, [13, 4, np.nan, np.nan, 6])
    assert "reference level: kind (1)" in outcome.err
    assert "2 rows have no prediction" in outcome.err
    assert cli("predict", "model", "new.csv", "--out", "a.csv").status == 2
    (tmp_path / "new.csv").write_text("x,day\n1,2024-01-01\n")
    assert 'no column "kind"' in cli("predict", "model", "new.csv").err


def test_a_large_file_is_predicted_on_actors_in_order(fit, diabetes, monkeypatch):
    expected = with_ones(X) @ weights(fit(diabetes, "--out", "model").json)
    monkeypatch.setattr(parts, "PART_BYTES", 3000)
    found = rayopt.predict("model", diabetes)
    np.testing.assert_allclose(found.values, expected)
    assert found.scores["r2"] == pytest.approx(0.5177484)


def test_network(cli):
    report = cli("network", "directed-ring", "--agents", 4, "--json").json
    assert (report["balanced"], report["undirected"], report["lambda2"]) == (
        True,
        False,
        pytest.approx(1),
    )
    flows = ["proportional-integral", "unbalanced", "second-order", "zero-gradient-sum"]
    assert report["fits"] == ["consensus", *flows]
    assert "0 could reconstruct the gradient of 3" in cli("network", "star", "--agents", 4).out
    assert (
        "0, 2, 3, 3, 5, 5"
        in cli("network", WORKLOADS / "papers" / "multiplex-6.1-saddle-point.toml").out
    )


def test_help_and_actors_import_only_what_they_need():
    def heavy(code):
        check = (
            "; import sys; print([m for m in ('numpy', 'ray', 'sklearn', 'matplotlib', "
            "'networkx', 'pandas') if m in sys.modules])"
        )
        return subprocess.run(
            [sys.executable, "-c", code + check], capture_output=True, text=True, check=True
        ).stdout.strip()

    assert heavy("import rayopt.cli.app") == "[]"
    assert (
        heavy(
            "import rayopt.runtime.worker, rayopt.linear.solvers, "
            "rayopt.linear.problem, rayopt.linear.sources.reader"
        )
        == "['numpy']"
    )


def test_small_work_stays_in_the_process_and_says_so(tmp_path):

    (tmp_path / "t.csv").write_text("x,g,y\n1,a,2\n2,b,5\n4,a,7\n5,b,7\n7,a,9\n")
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "rayopt",
        "lstsq",
        "t.csv",
        "--target",
        "y",
    ]
    plain = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    done = subprocess.run(command, cwd=tmp_path, env=plain, capture_output=True, text=True)
    assert done.returncode == 0 and "in this process" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported and not imported & {"ray", "pandas.core", "sklearn"}


def test_a_long_read_shows_its_rows_and_the_time_left():
    from rayopt.cli.progress import ReadingClock
    from rayopt.runtime.meter import Read

    clock = ReadingClock()
    assert clock.text(Read(1, 10, 1e6, 9e6), 5.0) == "Reading, pass 1: 10 rows, 11% of 9 MB"
    assert clock.text(Read(1, 30, 3e6, 9e6), 9.0).endswith("33% of 9 MB, 12 s left")
    assert not clock.text(Read(2, 30, 3e6, 9e6), 11.0).endswith("left")
