import json
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from rayopt.cli import main
from rayopt.report import page

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the slowest cases")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        items[:] = [item for item in items if not item.get_closest_marker("long")]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["rayopt", *map(str, words)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main()
        return Outcome(end.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def fit(cli):
    """`rayopt lstsq` (or another command) inline, as JSON."""

    def run(*words, command="lstsq", target="y"):
        aim = ["--target", target] if target else []
        return cli(command, *words, *aim, "--cluster", "inline", "--json")

    return run


@pytest.fixture(autouse=True)
def quick_figures(request, monkeypatch):
    """Each format takes as long to draw as the rest of a small run, and a page needs only SVG."""
    if request.path.parent.name != "report" and not request.node.get_closest_marker("long"):
        monkeypatch.setattr(page, "_FORMATS", {"svg": page._FORMATS["svg"]})


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes run side by side, and BLAS threads that spin would starve one another."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield
