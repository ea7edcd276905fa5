"""The folded array, from which a rebuilt agent tells whether its rows have changed."""

import numpy as np
import pytest

from rayopt.numerics.checksums import folded


@pytest.mark.parametrize("rows", [5, 65_536])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int8])
def test_a_copy_folds_alike_and_an_edit_does_not(rows, order, kind):
    random = np.random.default_rng(0)
    X = random.integers(1, 100, (rows, 4)).astype(kind, order)
    assert folded(X.copy("K")) == folded(X)
    assert len(folded(X)) < 70_000
    edits = {
        "the first entry": ((0, 0), 0),
        "one in the middle": ((rows // 2, 1), 0),
        "the last": ((-1, -1), 0),
        "a column's sign": ((slice(None), 2), -X[:, 2]),
        "two rows exchanged": ([0, rows - 2], X[[rows - 2, 0]]),
        "two columns exchanged": ((slice(None), [0, 1]), X[:, [1, 0]]),
    }
    for name, (place, values) in edits.items():
        edited = X.copy("K")
        edited[place] = values
        assert folded(edited) != folded(X), name


def test_a_column_of_a_matrix_and_no_rows_fold():
    X = np.arange(12.0).reshape(4, 3)
    assert folded(X[:, 1]) == np.array([1.0, 4.0, 7.0, 10.0]).tobytes()
    assert folded(X[:0]) == b""
