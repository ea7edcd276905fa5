"""A run that is cut short, and then goes on from a checkpoint in its middle."""

import re

import pytest

import rayopt
from rayopt.runtime.hooks import hooked
from tests.support import solve


def resumed(*args, after, folder, **options):
    """Solve for `after` rounds, and return the result of resuming from near there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rayopt.Result, "report", lambda *_: None)
        patch.setattr(
            "rayopt.runtime.worker._LONE_INTERVAL", 0
        )  # so that the driver sees each round
        with pytest.warns(rayopt.ConvergenceWarning), hooked(snapshot_every=after // 4):
            solve(*args, max_rounds=after, out=folder, **options)
        result = solve(*args, out=folder, resume=True, **options)
    assert int(re.search(r"checkpoint at round (\d+)", str(result.notes))[1]) >= after / 2
    return result
