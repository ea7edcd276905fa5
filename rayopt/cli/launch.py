"""The command as a process of its own: a quick start, an honest clock, and a quick end."""

import os
import sys
import time
from typing import Any

_began: float | None = None  # set only if the process is ours


def begin() -> None:
    global _began
    _began = time.perf_counter()


def began() -> float:
    """When the user began to wait. A command's imports are part of its time."""
    return _began or time.perf_counter()


class _NoPandas:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def spare_pandas() -> None:
    """pyarrow imports pandas to see whether a list is a Series, which takes longer than many a fit.

    It asks once, and is told here that there is none.
    """
    if _began is None or "pandas" in sys.modules:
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
