"""A real S3 server on loopback: how many requests a fit makes, and what it does when they fail."""

import gzip
import io
import itertools
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from benchmarks.s3 import CUT, own_ray, s3_server
from deltalake import write_deltalake
from pyarrow import csv, parquet

import rayopt
from rayopt.data.formats import remote, urls
from rayopt.errors import RayoptError
from tests.support import dummies, long, lstsq

DEEP = "company/team/project"  # each folder above the data may be a table's root
PARTS = 5
ABORTED = 409  # a failure that pyarrow's client, which repeats the others for 6 s, leaves to rayopt


def table(rows):
    random = np.random.default_rng(0)
    numbers = pd.DataFrame(random.normal(size=(rows, 6)), columns=[*"abcde", "y"])
    return numbers.assign(g=random.choice(["u", "v", "w"], rows))


def as_csv(rows):
    csv.write_csv(pa.Table.from_pandas(rows, preserve_index=False), file := io.BytesIO())
    return file.getvalue()


def as_parquet(rows, **settings):
    return rows.to_parquet(index=False, **settings)


ROWS = table(600)
LONG = table(21_000)  # 2.5 MB as CSV


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    with s3_server() as server:
        server.put(f"{DEEP}/t.csv", as_csv(LONG))
        server.put(f"{DEEP}/t.csv.gz", gzip.compress(as_csv(ROWS)))
        server.put(f"{DEEP}/t.parquet", as_parquet(ROWS))
        server.put(f"{DEEP}/groups.parquet", as_parquet(LONG, row_group_size=2000))
        for k in range(PARTS):
            server.put(f"{DEEP}/parts/part-{k}.parquet", as_parquet(ROWS[k::PARTS]))
            server.put(f"{DEEP}/texts/{k}.csv", as_csv(ROWS[k::PARTS]))
        folder = tmp_path_factory.mktemp("lake")
        ROWS.to_parquet(folder / "hive", partition_cols=["g"], index=False)
        write_deltalake(folder / "delta", ROWS.assign(y=-ROWS.y), partition_by=["g"])
        write_deltalake(folder / "delta", ROWS, partition_by=["g"], mode="overwrite")
        server.upload(folder, DEEP)
        yield server


@pytest.fixture
def server(lake, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSES", (0.0, 0.0, 0.0))
    monkeypatch.setattr(urls, "_CLIENTS", {})
    lake.reset()
    return lake


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a file of 1 MB count as large."""
    sizes = {"SMALL_BYTES": 300_000, "HEAD_BYTES": 280_000, "PIECE_BYTES": 200_000}
    for name, size in (sizes | {"_GAP_BYTES": 1000}).items():
        monkeypatch.setattr(remote, name, size)


def fitted(server, key, rows, drop=(), **options):
    """Fit what is stored under `key`, and check that it was exactly these rows."""
    options = {"cluster": "inline"} | options
    model = rayopt.fit(server.url(f"{DEEP}/{key}"), "y", drop=list(drop), **options)
    assert model.result.summary["rows"] == len(rows)
    assert np.allclose(model.coef, lstsq(dummies(rows.drop(columns=["y", *drop])), rows.y))
    return model


# Each key with its rows, and the most requests: 10 for a small file, and 5 for each part.
BUDGETS = {
    "t.csv": (LONG, 10),
    "t.csv.gz": (ROWS, 10),
    "t.parquet": (ROWS, 10),
    "parts": (ROWS, 5 * PARTS),
    "parts/*.parquet": (ROWS, 5 * PARTS),
    "texts/": (ROWS, 5 * PARTS),
    "hive": (ROWS, 5 * 3),
    "delta": (ROWS, 5 * 3 + 2),  # and one for each version in its log
}


@pytest.mark.parametrize("key", BUDGETS)
def test_few_requests(server, key):
    rows, most = BUDGETS[key]
    fitted(server, key, rows)
    assert len(server.requests) <= most, server.requests


@pytest.mark.long
def test_actors_make_few_requests_and_outlast_failures(server):
    with own_ray():
        for key, (rows, most) in BUDGETS.items():
            server.reset()
            agents = {"agents": 4} if key.startswith("t.") else {}
            assert fitted(server, key, rows, cluster="local", **agents).result.actors > 1
            assert len(server.requests) <= most + (key == "delta") * 2, server.requests
        for key in ("parts", "delta"):
            server.fault = now_and_then(500, CUT, 503)
            fitted(server, key, ROWS, cluster="local")
        server.fault = lambda request: 403 if request.target.endswith("part-3.parquet") else None
        with pytest.raises(rayopt.InputError, match="refuses access to .*part-3.parquet"):
            fitted(server, "parts", ROWS, cluster="local")


@pytest.mark.long
def test_a_prediction_makes_few_requests(server):
    model = rayopt.fit(ROWS, "y", cluster="inline")
    assert np.allclose(model.predict(server.url(f"{DEEP}/t.csv")), model.predict(LONG))
    assert len(server.requests) <= 10


def test_a_partitioned_folder_is_summed_up_by_its_name(server):
    assert f"3 files in s3://lake/{DEEP}/hive/" in str(fitted(server, "hive", ROWS).summary())


@pytest.mark.parametrize("key", [long("t.csv"), "groups.parquet"])
@pytest.mark.parametrize("agents", [1, long(3)])
def test_a_large_file_comes_in_pieces_that_overlap(server, small_pieces, key, agents):
    server.reset(delay=0.03)
    fitted(server, key, LONG, agents=agents)
    size = len(as_csv(LONG) if key == "t.csv" else as_parquet(LONG, row_group_size=2000))
    assert server.most_at_once >= 3
    assert server.bytes <= size + 2 * remote.HEAD_BYTES
    assert len(server.requests) <= 12 + size / remote.PIECE_BYTES


@pytest.mark.long
def test_unused_columns_are_not_fetched(server, small_pieces):
    fitted(server, "groups.parquet", LONG, drop=[*"cdeg"], agents=1)
    whole = len(as_parquet(LONG, row_group_size=2000))
    assert server.bytes <= remote.HEAD_BYTES + 0.6 * whole


@pytest.mark.long
def test_a_file_larger_than_what_is_kept_is_read_whole(server, small_pieces, monkeypatch):
    monkeypatch.setattr(remote, "KEPT_BYTES", 1)
    fitted(server, "t.csv", LONG, agents=2)


@pytest.mark.long
def test_many_small_parts_overlap_and_are_bundled(server):
    for k in range(40):
        server.put(f"{DEEP}/many/{k}.parquet", as_parquet(ROWS[k::40]))
    server.reset(delay=0.03)
    fitted(server, "many", ROWS, agents=1)
    assert len(server.requests) <= 5 + 2 * 40 and server.most_at_once >= 4


@pytest.mark.long
def test_every_format_is_read_in_pieces(server, small_pieces):
    numbers = LONG.drop(columns="g")
    np.savez(arrays := io.BytesIO(), **numbers)
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        for k in range(2):
            members.writestr(f"{k}.csv", as_csv(numbers[k::2]))
    nested = pa.table({"v.w": numbers.to_numpy()[:, :5].tolist(), "y": numbers.y})
    parquet.write_table(nested, vectors := io.BytesIO(), row_group_size=5000)
    contents = {
        "n.npz": arrays.getvalue(),
        "n.zip": archive.getvalue(),
        "n.csv.gz": gzip.compress(as_csv(numbers), 1),
        "n.csv.zst": pa.compress(as_csv(numbers), "zstd", asbytes=True),
        "n.txt": as_csv(numbers).decode().encode("utf-16"),
        "n.parquet": vectors.getvalue(),
        "no-suffix": as_parquet(numbers),
    }
    for key, content in contents.items():
        server.put(f"{DEEP}/{key}", content)
        server.reset()
        fitted(server, key, numbers, agents=2)
        assert len(server.requests) <= 14 + len(content) / remote.PIECE_BYTES, key


def test_a_refused_key_is_named_and_not_tried_again(server, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "another-key")
    for key in ("t.csv", "parts"):
        with pytest.raises(rayopt.InputError, match=f"refuses access to .*{key}. Check the cred"):
            fitted(server, key, ROWS)
    assert len(server.requests) <= 3


def test_a_refused_part_is_not_left_out(server):
    server.fault = lambda request: 403 if request.target.endswith("3.csv") else None
    with pytest.raises(rayopt.InputError, match="refuses access to .*texts/3.csv"):
        fitted(server, "texts", ROWS)


def test_a_refused_log_is_not_left_out(server):
    server.fault = lambda request: 403 if request.target.endswith("01.json") else None
    with pytest.raises(rayopt.InputError, match="refuses access to the Delta log of .*delta"):
        fitted(server, "delta", ROWS)


def test_a_file_needs_no_right_to_list(server):
    server.fault = lambda request: 403 if "list-type" in request.target else None
    fitted(server, "t.parquet", ROWS)


@pytest.mark.long
def test_an_absent_key_is_named(server):
    for key in ("absent", "absent.csv"):
        with pytest.raises(rayopt.InputError, match=f"{key}.* does not exist"):
            fitted(server, key, ROWS)


def now_and_then(*faults):
    """Fail each request the first time that it is made, in these ways in turn."""
    seen, ways = [], itertools.cycle(faults)

    def fault(request):
        seen.append(request)
        return next(ways) if seen.count(request) == 1 else None

    return fault


@pytest.mark.parametrize(
    ("key", "fault"),
    [
        ("hive", ABORTED),
        ("t.parquet", CUT),
        *(long(key, fault) for key in ("hive", "t.csv.gz", "delta") for fault in (500, 503, CUT)),
    ],
)
def test_a_failure_is_tried_again(server, key, fault):
    server.fault = now_and_then(fault)
    fitted(server, key, ROWS)


def test_failures_of_every_kind_leave_every_row(server):
    server.fault = now_and_then(500, 503, CUT)
    fitted(server, "texts", ROWS)


@pytest.mark.parametrize("fault", [ABORTED, long(503), long(CUT)])
def test_a_part_that_always_fails_ends_the_fit(server, fault):
    broken = "GET", f"/lake/{DEEP}/texts/3.csv"
    server.fault = lambda request: fault if request == broken else None
    with pytest.raises(RayoptError, match="failed 4 times to serve .*texts/3.csv"):
        fitted(server, "texts", ROWS)


def test_a_log_that_cannot_be_listed_is_not_taken_for_none(server):
    """Without its log, a partition of a Delta table would give its overwritten rows too."""
    fitted(server, "delta/g=u", ROWS[ROWS.g == "u"].drop(columns="g"))
    server.fault = lambda request: ABORTED if "delta/_delta_log" in request.target else None
    with pytest.raises(RayoptError, match="failed 4 times to serve .*_delta_log"):
        fitted(server, "delta/g=u", ROWS)


@pytest.mark.long
def test_a_hudi_table_above_a_file_is_refused(server):
    server.put(f"{DEEP}/hudi/.hoodie/hoodie.properties", b"hoodie.table.name=t")
    key = "hudi/north/6f1c2d3e-0_0-21-34_20240101120000000.parquet"
    server.put(f"{DEEP}/{key}", as_parquet(ROWS))
    with pytest.raises(rayopt.InputError, match="is a Hudi table"):
        fitted(server, key, ROWS)


@pytest.mark.parametrize("after", ["HEAD", "GET"])
def test_an_object_that_is_replaced_meanwhile_is_refused(server, small_pieces, after):
    key, content = f"{DEEP}/live.csv", as_csv(LONG[:5000])
    server.put(key, content)
    # Once it is open, even a version of the same size is noticed.
    newer = content + content[-200:] if after == "HEAD" else content.replace(b"1", b"2")

    def replace(request):
        if server.requests.count(request) == 2 and request.method == after:
            server.put(key, newer)

    server.fault = replace
    with pytest.raises(rayopt.InputError, match="live.csv was replaced while"):
        fitted(server, "live.csv", LONG)


def test_a_second_fit_reads_the_object_as_it_is_then(server):
    for rows in (ROWS, ROWS.assign(a=ROWS.b, b=ROWS.a)):  # one size, and within one second
        server.put(f"{DEEP}/twice.csv", as_csv(rows))
        fitted(server, "twice.csv", rows)
