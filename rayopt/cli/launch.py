"""The command as a process of its own: a quick start, an honest clock, and a quick end."""

import gc
import os
import sys
import time
from typing import Any

_began: float | None = None  # set only if the process is ours
_OBJECTS_PER_COLLECTION = 200_000
_USUAL_THRESHOLD = gc.get_threshold()


def begin() -> None:
    global _began
    _began = time.perf_counter()
    # Imports make objects by the hundred thousand, and hardly any garbage.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


def began() -> float:
    """When the user began to wait. A command's imports are part of its time."""
    return _began or time.perf_counter()


class _NoPandas:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def imported() -> None:
    """Call once the numerics are loaded."""
    if _began is not None:
        _spare_pandas()
        gc.freeze()
        gc.set_threshold(*_USUAL_THRESHOLD)


def _spare_pandas() -> None:
    """pyarrow imports pandas to see whether a list is a Series, which takes longer than many a fit.

    It asks once, and is told here that there is none.
    """
    if "pandas" in sys.modules:
        return
    import pyarrow as pa

    sys.meta_path.insert(0, _NoPandas)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(_NoPandas)


def end(status: int) -> None:
    """Without waiting for a Ray of ours to close in good order, nor for Python to tidy up."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except BrokenPipeError:
        status = 1
    session = sys.modules.get("rayopt.runtime.session")
    if session is not None:
        session.abandon()
    os._exit(status)
