"""Narrowing loses nothing, and shelves stay within their allowance."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rayopt.errors import RayoptError
from rayopt.numerics import paged, spill
from rayopt.numerics.design import DenseDesign
from rayopt.numerics.narrow import Narrowing, stacked
from rayopt.numerics.spill import Allowance, Shelf

EDGES = {
    "uint8": [0, 255],
    "int8": [-128, 127],
    "uint16": [256, 65_535],
    "int16": [-1, 128],
    "float32": [0.5, 2.0**100],
    "int32": [-(2**31), 2**24 + 1],
    "float64": [2**31 + 1, 0.1, 1e-300, 1e300, 1 + 2.0**-52],
}


@pytest.mark.parametrize("dtype", EDGES)
def test_a_column_gets_the_narrowest_type_that_holds_it(dtype):
    for edge in ([value] for value in EDGES[dtype]) if dtype == "float64" else [EDGES[dtype]]:
        column = np.array([*[1.0] * 100, *edge])[:, None]  # past the first rows that are tried
        narrow = Narrowing()(DenseDesign(column))
        assert narrow.values.dtype == dtype
        assert_array_equal(narrow.toarray(), column)


def test_blocks_of_any_types_are_narrowed_and_joined_exactly():
    random, edges = np.random.default_rng(0), list(EDGES.values())
    for _ in range(50):
        narrowed, width = Narrowing(), random.integers(1, 12)
        kinds = np.sort(random.integers(0, random.integers(1, 8), (3, width)), axis=0)
        blocks = [np.array([random.choice(edges[k], 5) for k in row], float).T for row in kinds]
        joined = stacked([narrowed(DenseDesign(block)) for block in blocks])
        assert_array_equal(joined.toarray(), np.vstack(blocks))


def shelved(allowance, count):
    """Items of 800 bytes."""
    shelf = Shelf(allowance)
    for k in range(count):
        shelf.append(np.full(100, float(k)))
    return shelf


@pytest.fixture
def reads(monkeypatch):
    """Where in a file each read began."""
    starts, read = [], spill._SpillFile.read
    monkeypatch.setattr(
        spill._SpillFile, "read", lambda *call: starts.append(call[1]) or read(*call)
    )
    return starts


def test_a_pass_reads_only_what_does_not_fit(reads):
    shelf = shelved(Allowance(2500), 5)
    for _ in range(3):
        assert [item[0] for item in shelf] == [0, 1, 2, 3, 4]
    assert shelf.held == 2400 and reads == [0, 800] * 3


def test_the_newest_shelf_has_the_first_claim_until_it_is_dropped(reads):
    allowance = Allowance(2500)
    whole = shelved(allowance, 3)
    assert not allowance.has_spilled
    chosen = shelved(allowance, 2)
    assert [item[0] for item in whole] == [0, 1, 2]
    assert (whole.held, chosen.held) == (800, 1600)
    del chosen
    list(whole)
    reads.clear()
    assert [item[0] for item in whole] == [0, 1, 2] and not reads
    allowance.reserve(1000)
    assert whole.held == 800


def test_selected_rows_are_held_within_the_allowance(monkeypatch):
    monkeypatch.setattr(paged, "_PAGE_ENTRIES", 100)
    X, allowance = np.random.default_rng(0).random((400, 5)), Allowance(4000)
    paging = paged.Paging(allowance)
    for block in np.split(X, 20):
        paging.add(DenseDesign(block))
    whole = paging.finished(DenseDesign(X[:0]))
    assert whole.take(slice(5, 395)).pages is whole.pages
    half = whole.take(np.arange(0, 400, 2))
    assert (whole.pages.held, half.pages.held) == (0, 4000)
    assert_array_equal(half.take(np.arange(50, 150)).toarray(), X[100:300:2])
    with pytest.raises(IndexError):
        whole.take(np.array([400]))


def test_a_missing_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "gone"))
    with pytest.raises(RayoptError, match=r"cannot be kept in .*gone on .*No such file"):
        shelved(Allowance(1), 1)


def test_a_temporary_folder_in_memory_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.setattr(spill, "_ON_DISK", str(tmp_path))
    monkeypatch.setattr(spill, "is_in_memory", lambda folder: folder != str(tmp_path))
    assert spill.spill_folder() == str(tmp_path)
