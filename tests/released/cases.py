"""The runs and the interface that are pinned for each release.

    python -m tests.released.cases tests/released/VERSION

writes them with the rayopt that is installed. Do that once, at the release's commit.
"""

import inspect
import json
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import warnings
from dataclasses import fields
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import rayopt
from rayopt import constraints, costs, flows
from rayopt.runtime.hooks import hooked
from tests.released import models

HERE = "{folder}"  # stands for the release's folder in a stored path
MODULES = (
    "baselines",
    "constraints",
    "costs",
    "flows",
    "losses",
    "networks",
    "privacy",
    "theory",
    "triggers",
)
FITS = {
    "lstsq": "lstsq table.csv --target y --drop label,grade --ridge 0.5 --weight w "
    "--test table.csv",
    "svm": "svm table.csv --target label --drop y,grade,w",
    "classes": "svm table.csv --target grade --drop y,label,w --loss squared-hinge",
    "libsvm": "svm sparse.svm",
}
UNFINISHED_FITS = {
    "lstsq-ring": "lstsq table.csv --target y --features a,b,site --graph ring --max-rounds 40",
    "svm-newton": "svm table.csv --target grade --features a,b --max-rounds 16",
    "svm-ring": "svm table.csv --target label --features a,b --graph ring --max-rounds 25",
}
UNFINISHED_FLOW = (
    "lstsq table.csv --target y --features a,b --graph ring --method pi --max-rounds 150"
)
UNFINISHED_MODELS = {f"model-{name}": words for name, words in models.UNFINISHED.items()}
UNFINISHED_SOLVES = {
    "consensus": {"network": "ring", "max_rounds": 20},
    "lossy": {"network": "ring", "faults": rayopt.LinkFaults(loss=0.1), "max_rounds": 120},
    "newton": {"constraints": [[constraints.Box(0, 0.5)]] * 4, "max_rounds": 16},
    "flow": {"network": "ring", "flow": flows.SaddlePoint(), "until": 3, "max_rounds": 60},
    "trigger": {"network": "ring", "method": "pi", "trigger": "local", "max_rounds": 60},
    "baseline": {"network": "ring", "method": "nids", "max_rounds": 40},
}
SWEEP = {
    "workload": {"costs": [{"expression": "(x - i)^2"}], "network": {"graph": "ring", "agents": 3}},
    "grid": {"method": ["consensus", "nids"]},
    "seeds": 2,
    "accuracy": 1e-2,
}


# Names that the docs give by their module.
DOCUMENTED = (
    "rayopt.losses.base.Loss",
    "rayopt.estimators.classifier.LinearClassifier",
)


def agents():
    return [costs.Expression(f"(x1 - {k})^2 + (x1 - x2)^2 + exp(x2 - {k})") for k in range(4)]


def table():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 60)).round(3)
    site = random.choice(["north", "south", "west"], 60)
    y = (2 * a - b + (site == "west") + random.normal(size=60)).round(3)
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "site": site,
            "dose": random.choice(["none", "low", "high"], 60),
            "day": pd.date_range("2024-01-01", periods=60),
            "w": random.integers(1, 4, 60),
            "y": y,
            "label": np.where(y > 0, "yes", "no"),
            "grade": np.digitize(y, [-1, 1]),
        }
    )


def command(words, *more):
    line = [sys.executable, "-m", "rayopt", *words.split(), *more, "--cluster", "inline", "--json"]
    return json.loads(subprocess.run(line, capture_output=True, check=False).stdout)


def parameters(function):
    """Each parameter's name, kind and, if it is a plain value, default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = (bool, int, float, str, type(None))
    return [
        [p.name, p.kind.name, *([p.default] if isinstance(p.default, plain) else [])] for p in found
    ]


def public_names():
    """Every public function and class with its parameters, and every class's members."""
    things = {path: pkgutil.resolve_name(path) for path in DOCUMENTED}
    for module in (rayopt, *(getattr(rayopt, name) for name in MODULES)):
        for name in getattr(module, "__all__", None) or ["audit", "Exposure"]:
            things[f"{module.__name__}.{name}"] = getattr(module, name)
    found = {}
    for path, thing in things.items():
        found[path] = parameters(thing)
        ours = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("rayopt")]
        for member in {m for c in ours for m in vars(c) if not m.startswith("_")}:
            found[f"{path}.{member}"] = parameters(getattr(thing, member))
    return dict(sorted(found.items()))


def flags():
    from typer.main import get_command

    from rayopt.cli.app import app

    return {
        name: sorted(
            flag for p in each.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"
        )
        for name, each in get_command(app).commands.items()
    }


def estimators():
    rows = table()
    X, where = rows[["a", "b"]], {"agents": 3, "cluster": "inline"}
    ring = rayopt.networks.named("ring", 3)
    return [
        rayopt.LinearRegression(0.5, bounds=(-0.5, None), **where).fit(X, rows.y),
        rayopt.LinearRegression(graph=ring, method=rayopt.baselines.NIDS(), **where).fit(X, rows.y),
        rayopt.LinearSVC(class_weight={"yes": 2, "no": 1}, **where).fit(X, rows.label),
        rayopt.LinearSVC(2.0, "squared_hinge", **where).fit(X, rows.grade),
    ]


def _write_runs(expected):
    for name, words in FITS.items():
        data = words.split()[1]
        expected[name] = command(words, "--agents", "2", "--out", name)
        expected[f"{name} predictions"] = command(f"predict {name} {data}")
    flow = {"method": "adaptive", "trigger": "local", "until": 1}
    result = rayopt.solve(agents(), "ring", **flow, cluster="inline", out="flow")
    expected["flow"] = json.loads(json.dumps(result.as_dict(), default=np.ndarray.tolist))
    expected["network"] = json.loads(
        subprocess.check_output([sys.executable, "-m", "rayopt", "network", "ring", "--json"])
    )


def _write_unfinished(expected):
    from rayopt.cli import main

    where = {"cluster": "inline", "actors": 2}
    for name, options in UNFINISHED_SOLVES.items():
        rayopt.solve(agents(), **options, **where, out=f"unfinished/{name}")
        whole = rayopt.solve(agents(), **options | {"max_rounds": 3000}, **where)
        expected[f"unfinished/{name}"] = whole.x.tolist()
    for name, words in (UNFINISHED_FITS | UNFINISHED_MODELS | {"named": UNFINISHED_FLOW}).items():
        words += " --agents 3 --actors 2"
        expected[f"unfinished/{name}"] = command(words, "--max-rounds", "5000")
        line = ["rayopt", *words.split(), "--cluster", "inline", "--out", f"unfinished/{name}"]
        with mock.patch("sys.argv", line), mock.patch("sys.exit"):
            main()


def write(folder):
    folder.mkdir()
    os.chdir(folder)
    warnings.simplefilter("ignore")
    rows, expected = table(), {}
    rows.to_csv("table.csv", index=False)
    lines = (f"{2 * (row.y > 0) - 1} 1:{row.a} 3:{row.b}\n" for row in rows.itertuples())
    Path("sparse.svm").write_text("".join(lines))
    _write_runs(expected)
    expected["models"] = models.write()
    with hooked(snapshot_every=1):
        _write_unfinished(expected)
    sweep = rayopt.bench(SWEEP, out="sweep", cluster="inline")
    expected["sweep"] = list(sweep.table), list(sweep.summary)
    for trial in sorted(Path("sweep/trials").iterdir())[:2]:
        trial.unlink()
    fitted = estimators()
    Path("estimators.pickle").write_bytes(pickle.dumps(fitted))
    expected["estimators"] = [model.predict(rows[["a", "b"]]).tolist() for model in fitted]
    Path("expected.json").write_text(json.dumps(expected))
    interface = {
        "names": public_names(),
        "flags": flags(),
        "result": [field.name for field in fields(rayopt.Result)],
    }
    Path("interface.json").write_text(json.dumps(interface))
    for path in [*Path().rglob("report.html"), *Path("sweep").glob("*.*")]:
        if path.name != "sweep.json":
            path.unlink(missing_ok=True)
    for path in list(Path().rglob("figures")):
        shutil.rmtree(path)
    for path in Path().rglob("job.json"):
        path.write_text(path.read_text().replace(str(Path.cwd()), HERE))


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
