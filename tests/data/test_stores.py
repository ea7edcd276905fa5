"""Object stores, as `file://` URLs behind a file system that counts. Nothing remote is opened."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow import fs

import rayopt
from rayopt.data.formats import urls
from rayopt.errors import redacted
from tests.support import dummies, lstsq

SECRET = "s3cr3tK3y"


class Counted(io.FileIO):
    def read(self, size=-1):
        content = super().read(size)
        self.reads.append(len(content))
        return content


@pytest.fixture
def store(monkeypatch):
    """The sizes of all reads, and the URLs for which clients were made."""
    reads, clients = [], []
    local = fs.LocalFileSystem()

    def opened(self, path):
        import pyarrow as pa

        stream = Counted(path)
        stream.reads = reads
        return pa.PythonFile(stream, "r")

    methods = dict.fromkeys(fs.FileSystemHandler.__abstractmethods__) | {
        "get_type_name": lambda self: "counting",
        "normalize_path": lambda self, path: path,
        "get_file_info": lambda self, paths: local.get_file_info(paths),
        "get_file_info_selector": lambda self, selector: local.get_file_info(selector),
        "open_input_file": opened,
    }

    class Counting:
        @staticmethod
        def from_uri(url):
            clients.append(url)
            return fs.PyFileSystem(type("Handler", (fs.FileSystemHandler,), methods)()), "/"

    monkeypatch.setattr(fs, "FileSystem", Counting)
    monkeypatch.setattr(urls, "_CLIENTS", {})
    return reads, clients


def table(rows):
    random = np.random.default_rng(0)
    numbers = pd.DataFrame(random.normal(size=(rows, 6)), columns=[*"abcde", "y"])
    return numbers.assign(g=random.choice(["u", "v", "w"], rows))


@pytest.mark.parametrize(("drop", "passes"), [(["g"], 1), ([], 2)])
def test_each_pass_fetches_each_row_group_once(store, tmp_path, drop, passes):
    rows = table(110_000)
    rows.to_parquet(path := tmp_path / "t.parquet", row_group_size=10_000)
    model = rayopt.fit(path.as_uri(), "y", drop=drop, agents=8, cluster="inline")
    assert np.allclose(model.coef, lstsq(dummies(rows.drop(columns=["y", *drop])), rows.y))
    reads, clients = store
    assert sum(reads) <= 1.2 * passes * path.stat().st_size
    assert len(reads) <= 11 * passes + 8
    assert len(clients) == 1


def test_a_query_survives_a_glob_and_escaped_names_open(store, tmp_path):
    rows = table(60)
    for k, name in enumerate(["a b.csv", "50%20.csv", "é#?.csv"]):
        rows[k::3].to_csv(tmp_path / name, index=False)
    query = "?endpoint_override=localhost:9/x&region=north"
    model = rayopt.fit(f"{tmp_path.as_uri()}/*.csv{query}", "y", cluster="inline")
    assert model.result.summary["rows"] == 60
    assert store[1] == [f"file:///{query}"]


def test_a_secret_is_never_saved_or_shown(cli, store):
    rows = table(60).assign(a=lambda rows: rows.a.mask(rows.index < 2))
    Path("data").mkdir()
    for k in range(2):
        rows[k::2].to_csv(f"data/{k}.csv", index=False)
    root = Path.cwd().as_uri().replace("://", f"://key:{SECRET}@")
    query = f"?region=north&secret_key={SECRET}"
    url = f"{root}/data/*.csv{query}"
    Path("w.toml").write_text(f'data = {{ files = "{url}", target = "y" }}')
    Path("s.toml").write_text('workload = "w.toml"\n[grid]\nmethod = ["newton"]\n')
    commands = {
        f"lstsq {url} --target y --test {url} --out out/fit": 0,
        f"lstsq {root}/data/0.csv{query} --target y --json --out out/one": 0,
        f"predict out/fit {url} --out out/new.csv": 0,
        "run w.toml --out out/run": 0,
        "bench s.toml --out out/sweep": 0,
        f"lstsq {url} --target nothing": 2,
        f"lstsq {root}/absent.csv{query} --target y": 2,
    }
    for command, status in commands.items():
        outcome = cli(*command.split(), "--cluster", "inline")
        assert outcome.status == status, outcome.err
        assert SECRET not in outcome.out + outcome.err
    saved = [path for path in Path("out").rglob("*") if path.is_file()]
    assert [path for path in saved if SECRET.encode() in path.read_bytes()] == []


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://id:a/b+c@bucket/x.csv", "s3://REDACTED@bucket/x.csv"),
        ("See https://token@host/x.", "See https://REDACTED@host/x."),
        ("gs://b/p?.csv?sig=a%2F&region=eu: no", "gs://b/p?.csv?sig=REDACTED&region=eu: no"),
        ("s3://b/x?endpoint_override=u:p@h", "s3://b/x?endpoint_override=REDACTED"),
        ("abfs://box@account/x", "abfs://box@account/x"),
        ("hdfs://host:9000/a@b", "hdfs://host:9000/a@b"),
    ],
)
def test_what_counts_as_a_secret(text, shown):
    assert redacted(text) == shown
