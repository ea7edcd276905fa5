"""Every example in the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import rayopt
from tests.support import ROOT, distance, with_ones

matplotlib.use("agg")
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("clusters/*.md"), *ROOT.glob("docs/*.md")])


def examples(page):
    return re.findall(
        r"^```(python|sh|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
