"""Every example in the docs runs, the output shown is real, and every link leads somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import rayopt
from tests.runtime.processes import Cluster
from tests.support import ROOT, distance, long, with_ones

matplotlib.use("agg")
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("clusters/*.md"), *ROOT.glob("docs/*.md")])
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))


def examples(page, languages="python|sh|toml"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples(page, cli, tmp_path):
    names = {"__name__": "__main__"}
    exec(examples(ROOT / "docs" / "data.md")[0][1], {})  # which saves the tables that commands use
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (tmp_path / "example.toml").write_text(code)
            if "[grid]" in code:
                assert rayopt.bench("example.toml", cluster="inline").table.reached.all()
            else:
                assert rayopt.run("example.toml", cluster="inline").converged
        else:
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "rayopt"
                outcome = cli(*words)
                assert outcome.status == 0, outcome.err


def is_excerpt(shown, printed):
    """Whether `shown` is `printed`, but for `...` in place of some lines or of a line's end."""

    def without_rounding_errors(text):  # which differ among processors
        return re.sub(r"[\d.]+e-1[2-9]", "tiny", text)

    pattern = ""
    for line in without_rounding_errors(shown).splitlines():
        if line == "...":
            pattern += r"(?:.*\n)+?"
        elif line.endswith(" ..."):
            pattern += re.escape(line.removesuffix("...")) + r".*\n"
        else:
            pattern += re.escape(line) + r"\n"
    return re.fullmatch(pattern, without_rounding_errors(printed)) is not None


def test_an_excerpt_may_leave_out_only_what_it_marks():
    printed = "a 1\nb 2\nc 3\n"
    assert is_excerpt("a ...\n...\nc 3\n", printed)
    for wrong in ("a 1\nc 3\n", "...\nb 2\n", "...\nb 20\n...\n", "...\nc 3\n...\na 1\n"):
        assert not is_excerpt(wrong, printed)


def follow(blocks, cli, address=None):
    """Do as a guide's reader would. Without an address, skip the commands that need a cluster."""
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        else:
            command, shown = code.replace("\\\n", "").split("\n", 1)
            words = shlex.split(command.removeprefix("$ rayopt "))
            if "ADDRESS" in words:
                if address is None:
                    continue
                words[words.index("ADDRESS")] = address
            if "--cluster" not in words:  # else it would join a Ray that another test started
                words += ["--cluster", "inline"]
            outcome = cli(*words)
            assert outcome.status == 0, outcome.err
            printed = outcome.out + outcome.err
            assert is_excerpt(shown, printed), f"{command}\n{printed}"


@pytest.mark.parametrize(
    "page",
    [long(page) if page.stem == "event-triggered" else page for page in GUIDES],  # it has a sweep
    ids=lambda page: page.name,
)
def test_guide(page, cli, monkeypatch):
    # Drawing takes seconds: a run gets no report, and a sweep gets empty figures.
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    follow(examples(page, "python|toml|console"), cli)


@pytest.mark.long
def test_guide_in_full(cli):
    """With reports and a cluster. scripts/figures copies the figures that this leaves."""
    cluster = Cluster(3)
    try:
        for page in GUIDES:
            follow(examples(page, "python|toml|console"), cli, cluster.address)
    finally:
        cluster.stop()
    for figure in ROOT.glob("docs/guides/*.png"):
        run, name = figure.name.split("-", 1)
        assert Path(run, "figures", name).exists()


def test_the_readme_shows_real_output(cli):
    inputs = [examples(page)[0] for page in GUIDES]
    follow(inputs + examples(ROOT / "README.md", "console"), cli)


@pytest.mark.parametrize("page", PAGES + GUIDES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


WITH_A_NEW_LOSS = """
import json, sys
import pandas as pd
import rayopt
from rayopt.cli import main

class HuberRegression(rayopt.LinearRegression):
    kind = "huber"

for line in ("huber t.csv --target y --out model", "predict model t.csv --out new.csv"):
    sys.argv = ["rayopt", *line.split(), "--cluster", "inline"]
    try:
        main()
    except SystemExit as end:
        assert not end.code, line
table = pd.read_csv("t.csv")
found = {"command": rayopt.load_model("model").coef.tolist()}
for method in ("consensus", "admm"):
    options = {"graph": "ring", "agents": 3, "method": method, "cluster": "inline"}
    found[method] = rayopt.fit(table, "y", kind="huber", **options).coef.tolist()
estimator = HuberRegression(cluster="inline").fit(table[["a", "b"]], table.y)
found["estimator"] = [*estimator.coef_, estimator.intercept_]
pd.DataFrame(found).to_csv("found.csv", index=False)
"""


@pytest.mark.long
def test_a_new_loss_is_one_file_and_one_entry(tmp_path):
    losses = shutil.copytree(ROOT / "rayopt", tmp_path / "rayopt") / "losses"
    (losses / "huber.py").write_text(examples(ROOT / "docs" / "losses.md")[0][1])
    with (losses / "__init__.py").open("a") as table:
        table.write("from rayopt.losses.huber import Huber\nLOSSES.append(Huber)\n")
    random = np.random.default_rng(0)
    A = with_ones(random.normal(size=(200, 2)))
    y = A @ [2, -1, 0.5] + random.standard_cauchy(200) / 2
    pd.DataFrame({"a": A[:, 0], "b": A[:, 1], "y": y}).to_csv(tmp_path / "t.csv", index=False)
    subprocess.run([sys.executable, "-c", WITH_A_NEW_LOSS], cwd=tmp_path, check=True)
    optimum = optimize.minimize(
        lambda x: special.huber(1, A @ x - y).sum(), np.zeros(3), jac="3-point", tol=1e-9
    ).x
    assert distance(pd.read_csv(tmp_path / "found.csv").T, optimum) < 1e-6
    assert np.allclose(pd.read_csv(tmp_path / "new.csv").prediction, A @ optimum, atol=1e-5)
    assert "Huber regression" in (tmp_path / "model" / "report.html").read_text()


def test_type_checkers_see_every_public_name():
    stub = (ROOT / "rayopt" / "__init__.pyi").read_text()
    assert sorted(re.findall(r" as (\w+)", stub)) == rayopt.__all__
