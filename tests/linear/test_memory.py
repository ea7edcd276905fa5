"""Rows at their stored width, and past an agent's allowance: the same model, and no file left."""

import gc
import json
import signal
import subprocess
import sys
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import rayopt
from rayopt.data.formats import columnar, row_groups
from rayopt.data.options import ReadOptions
from rayopt.data.sources.paths import find_files
from rayopt.errors import InputError, RayoptError
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.rows import KeptRows
from rayopt.linear.sources.sharding import Files
from rayopt.numerics import allowance, design, paged
from rayopt.runtime.options import bytes_in
from rayopt.runtime.rounds.team import run_alone

ROWS = 900
NUMBERS = ["byte", "signed", "short", "single", "double", "flag", "far"]
FEATURES = {"dense": NUMBERS, "coded": [*NUMBERS, "town"], "sparse": [*NUMBERS, "street"]}
MODELS = {
    "svm": {"kind": "svm", "target": "label"},
    "svm, standard units": {"kind": "svm", "target": "label", "penalty_units": "standard"},
    "three classes": {"kind": "svm", "target": "grade", "loss": "squared-hinge"},
    "logistic": {"kind": "logistic", "target": "label", "ridge": 0.5},
    "multinomial": {"kind": "logistic", "target": "grade", "ridge": 0.5},
    "poisson": {"kind": "poisson", "target": "count", "errors": "cluster:town"},
    "kernel": {"kind": "svm", "target": "label", "kernel": "rbf", "landmarks": 20},
    "lasso": {"kind": "logistic", "target": "label", "lasso": 5.0},
    "auto": {
        "kind": "svm",
        "target": "label",
        "C": "auto",
        "folds": 2,
        "penalty_units": "standard",
    },
}
linux = pytest.mark.skipif(sys.platform != "linux", reason="it looks at open files and limits")


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "byte": random.integers(0, 256, ROWS, np.uint8),
            "signed": random.integers(-128, 128, ROWS, np.int8),
            "short": random.integers(-900, 900, ROWS, np.int16),
            "single": random.standard_normal(ROWS, np.float32),
            "double": random.standard_normal(ROWS),
            "flag": random.random(ROWS) < 0.3,
            "far": random.integers(0, 9, ROWS) + 10**8,  # which has to be centred
            "town": [f"town {k % 40}" for k in random.permutation(ROWS)],
            "street": [f"street {k % 260}" for k in random.permutation(ROWS)],
        }
    )
    score = table.byte / 128 - 1 + table.single + table.flag + random.standard_normal(ROWS)
    grade, count = np.digitize(score, [-0.5, 1]), random.poisson(np.exp(1 + score / 4))
    return table.assign(label=score > 0, grade=grade, count=count)


@pytest.fixture(autouse=True)
def spills(tmp_path, monkeypatch):
    """The folder that rows are spilled to."""
    (tmp_path / "spills").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "spills"))
    return tmp_path / "spills"


def use_small_pages(monkeypatch):
    """The table then has several batches, and several pages for each agent."""
    monkeypatch.setattr(columnar, "_MOST_ROWS", 150)
    monkeypatch.setattr(paged, "_PAGE_ENTRIES", 250)
    monkeypatch.setattr(design, "_CHUNK_ENTRIES", 500)


def fitted(data, **options):
    return rayopt.fit(data, **{"cluster": "inline", "agents": 2} | options)


def has_spilled(model):
    return any("spilled" in note for note in model.result.notes)


def assert_identical(a, b):
    assert_array_equal(a.coef, b.coef)
    assert (a.result.rounds, a.result.value) == (b.result.rounds, b.result.value)
    assert json.dumps(a.result.summary, default=str) == json.dumps(b.result.summary, default=str)


def open_spills(folder, process=None):
    """The files in a folder that a process has open, with their status."""
    handles = folder.parents[-1] / "proc" / str(process or "self") / "fd"
    return [h.stat() for h in handles.iterdir() if h.exists() and str(folder) in str(h.readlink())]


QUICK = {("dense", "svm"), ("coded", "poisson"), ("sparse", "logistic"), ("dense", "multinomial")}


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        pytest.param(kind, model, marks=() if (kind, model) in QUICK else pytest.mark.long)
        for kind in FEATURES
        for model in MODELS
        if kind != "sparse" or model not in ("poisson", "kernel")
    ],
)
def test_the_allowance_changes_no_bit_of_a_model(table, monkeypatch, kind, model):
    options = MODELS[model] | {"features": FEATURES[kind]}
    plain = fitted(table, **options)
    use_small_pages(monkeypatch)
    roomy = fitted(table, **options)
    assert roomy.status == "converged" and not has_spilled(roomy)
    if model != "kernel":  # whose landmarks move with the rounding
        assert roomy.result.value == pytest.approx(plain.result.value, rel=2e-6)
    for memory in (1, "34kB"):  # with no page in memory, and with some
        cramped = fitted(table, memory=memory, **options)
        assert has_spilled(cramped)
        assert_identical(cramped, roomy)


@pytest.mark.parametrize("kind", FEATURES)
def test_a_table_of_one_page_is_spilled_too(table, kind):
    options = MODELS["logistic"] | {"features": FEATURES[kind]}
    cramped = fitted(table, memory=1, **options)
    assert has_spilled(cramped)
    assert_identical(cramped, fitted(table, **options))


@pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")
@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("consensus", "svm"),
        pytest.param("consensus", "logistic", marks=pytest.mark.long),
        pytest.param("tree-newton", "svm", marks=pytest.mark.long),
        pytest.param("tree-newton", "poisson", marks=pytest.mark.long),
        pytest.param("admm", "logistic", marks=pytest.mark.long),
        pytest.param("extra", "logistic", marks=pytest.mark.long),
        pytest.param("adaptive-svm", "svm", marks=pytest.mark.long),
    ],
)
def test_methods_over_a_network_take_the_same_steps(table, monkeypatch, method, model):
    use_small_pages(monkeypatch)
    options = MODELS[model] | {"features": NUMBERS[3:6], "method": method, "max_rounds": 40}
    options |= {"graph": "ring", "agents": 3}
    cramped = fitted(table, memory=1, **options)
    assert has_spilled(cramped)
    assert_identical(cramped, fitted(table, **options))


def test_actors_spill(table):
    options = MODELS["svm"] | {"features": NUMBERS}
    cramped = fitted(table, memory="1kB", **options | {"cluster": None, "actors": 2})
    assert has_spilled(cramped)
    assert_array_equal(cramped.coef, fitted(table, **options).coef)


def kept(path, allowance=10**9, durable=False, **roles):
    data = Files(find_files([path]), ReadOptions(), ColumnOptions(**roles)).split(1)

    def read(team):
        team.durable = durable
        return data.reader.read(team, data.sources, KeptRows, False, allowance)

    (contents, (rows,)), _ = run_alone(read)
    return contents, rows


@pytest.mark.parametrize("form", ["parquet", "csv", "npy"])
def test_columns_are_kept_at_their_width(table, tmp_path, monkeypatch, form):
    use_small_pages(monkeypatch)
    numbers, path = table[[*NUMBERS, "count"]], tmp_path / f"table.{form}"
    if form == "npy":
        np.save(path, numbers.to_records(index=False))
    elif form == "csv":
        numbers.astype({"single": float}).to_csv(path, index=False)
    else:
        numbers.to_parquet(path)
    _, rows = kept(path, target="count")
    assert_array_equal(rows.X.toarray(), table[NUMBERS].astype(float))
    assert sum(array.nbytes for array in rows.X.stored) == ROWS * (1 + 1 + 2 + 4 + 8 + 1 + 4)


@pytest.mark.parametrize("rows", [(-500, 2000), (130, 370), (399, 400)])
def test_a_row_group_is_the_same_by_way_of_the_disk(table, tmp_path, monkeypatch, rows):
    monkeypatch.setattr(row_groups, "_ALWAYS_ALLOWED", 0)
    whole = pa.table(table.mask(table.byte < 9).assign(vector=[[1.0, k] for k in range(ROWS)]))
    parquet.write_table(whole, tmp_path / "table.parquet", row_group_size=500)
    reader = parquet.ParquetFile(tmp_path / "table.parquet", read_dictionary=["town"])
    names = whole.column_names[::-1]
    at_once, staged = (
        list(row_groups.group_batches(reader, 1, names, 100, rows, room)) for room in (10**9, 1)
    )
    assert [batch.to_pydict() for batch in staged] == [batch.to_pydict() for batch in at_once]
    expected = whole[500:][max(rows[0], 0) : rows[1]]
    assert pa.Table.from_batches(staged).to_pydict() == expected.to_pydict()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "gone"))
    with pytest.raises(RayoptError, match="TMPDIR"):
        next(row_groups.group_batches(reader, 1, names, 100, rows, 1))


def test_libsvm_rows_wait_on_disk_and_keep_their_checksum(table, tmp_path, monkeypatch):
    use_small_pages(monkeypatch)
    folder = tmp_path / "parts"
    folder.mkdir()
    X = table[["byte", "single", "flag"]].to_numpy(float)
    for k in range(3):  # the first is narrower than the others
        part = slice(300 * k, 300 * k + 300)
        block = X[part, : 3 if k else 2]
        dump_svmlight_file(block, table.label[part], str(folder / f"{k}.svm"), zero_based=False)
    whole = tmp_path / "whole.svm"
    whole.write_bytes(b"".join(path.read_bytes() for path in sorted(folder.iterdir())))
    matrix, y = load_svmlight_file(whole, zero_based=False)
    contents, rows = kept(folder, allowance=1, durable=True)
    assert rows.X.pages.allowance.has_spilled and len(rows.X.pages) == 3
    assert_array_equal(rows.X.toarray(), matrix.toarray())
    arrays = matrix.data, matrix.indices.astype("i4"), matrix.indptr.astype("i4"), y
    assert contents.digests == [str(zlib.crc32(b"".join(array.tobytes() for array in arrays)))]


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "logistic"},
        pytest.param({"kind": "svm", "penalty_units": "standard"}, marks=pytest.mark.long),
        pytest.param({"kind": "logistic", "ridge": "auto", "folds": 2}, marks=pytest.mark.long),
    ],
)
def test_no_step_of_a_fit_widens_a_table_of_bytes(tmp_path, monkeypatch, options):
    monkeypatch.setattr(columnar, "_MOST_ROWS", 1000)
    monkeypatch.setattr(paged, "_PAGE_ENTRIES", 1 << 15)
    monkeypatch.setattr(design, "_CHUNK_ENTRIES", 1 << 15)
    random = np.random.default_rng(0)
    X = random.integers(0, 200, (30_000, 60), np.uint8)
    X[:, 1] = 200 + (X[:, 1] > 100)  # which has to be centred
    X[:, -1] = X[:, 0] + random.normal(0, 50, len(X)) > 100
    np.save(tmp_path / "bytes.npy", X)
    fitted(pd.DataFrame(X[:300, [0, -1]]), target="1", **options)  # for the imports
    tracemalloc.start()
    try:
        model = fitted(tmp_path / "bytes.npy", target="last", agents=1, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.status == "converged"
    assert peak < 6 * X.nbytes  # in doubles, the table alone would take 8


def test_arrays_of_bytes_give_the_model_of_their_doubles(table):
    X = table[["byte", "flag"]].to_numpy(np.uint8)
    narrow, wide = (
        rayopt.LogisticRegression(cluster="inline").fit(values, table.label)
        for values in (X, X.astype(float))
    )
    assert_allclose(narrow.coef_, wide.coef_, rtol=1e-9)


@linux
def test_a_fit_closes_its_files(table, spills):
    gc.disable()  # their space must not wait for a collection
    try:
        assert has_spilled(fitted(table, memory=1, features=NUMBERS, **MODELS["svm"]))
        assert not open_spills(spills) and not list(spills.iterdir())
    finally:
        gc.enable()


@linux
def test_a_full_disk_is_explained(table, spills):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(RayoptError) as error:
            fitted(table, memory=1, features=NUMBERS, **MODELS["svm"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(words in str(error.value) for words in (str(spills), "TMPDIR", "--memory"))
    assert not open_spills(spills) and not list(spills.iterdir())


@linux
def test_a_killed_process_leaves_no_file(spills):
    program = (
        "import numpy; from rayopt.numerics.spill import Allowance, Shelf; "
        "shelf = Shelf(Allowance(1)); shelf.append(numpy.ones(100)); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", program], **pipes) as process:
        process.stdout.readline()
        (status,) = open_spills(spills, process.pid)
        process.send_signal(signal.SIGKILL)
    assert (status.st_size, status.st_nlink, status.st_mode & 0o777) == (800, 0, 0o600)
    assert not list(spills.iterdir())


def test_a_run_resumes_under_another_allowance(table, cli, tmp_path, monkeypatch):
    use_small_pages(monkeypatch)
    table[[*NUMBERS, "label"]].to_parquet(tmp_path / "table.parquet")
    command = ["svm", "table.parquet", "--target", "label", "--cluster", "inline", "--json"]
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)  # which only takes time
    assert cli(*command, "--max-rounds", 12, "--memory", "1GB", "--out", "run").status == 3
    resumed = cli("resume", "run", "--max-rounds", 1000, "--memory", "1kB", "--json").json
    whole = cli(*command).json
    assert resumed["coef"] == whole["coef"] and not resumed["warnings"]
    assert any("allowance of 1 kB" in note for note in resumed["notes"])


def test_the_default_is_a_share_of_the_node(table, monkeypatch):
    monkeypatch.setattr(allowance, "available_memory", lambda: 24_000)
    monkeypatch.setattr(allowance, "_workers_on_node", 3)
    notes = fitted(table, features=NUMBERS, **MODELS["logistic"]).result.notes
    assert any("allowance of 2 kB" in note for note in notes)


def test_sizes():
    sizes = {"500MB": 5e8, "2GiB": 2**31, "1.5 gb": 1.5e9, "64k": 64e3, "1e6": 1e6, "12B": 12}
    for size, count in (sizes | {4096: 4096, 2e9: 2e9, np.int64(7): 7}).items():
        assert bytes_in(size) == count
    for size in ("", "lots", "-1GB", "0MB", "1,5GB", "5iB", "50%", 0, -5, np.nan, True, [1]):
        with pytest.raises(InputError, match="such as 500MB"):
            bytes_in(size)
