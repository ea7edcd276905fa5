"""Private names of Ray's that are a help where they exist. Nothing fails without them."""

import importlib
from typing import Any


def _private(module: str) -> Any:
    try:
        return importlib.import_module(f"ray._private.{module}")
    except ImportError:
        return None


def override(module: str, name: str, value: Any) -> None:
    if hasattr(_private(module), name):
        setattr(_private(module), name, value)


def mute(muted: bool) -> None:
    """Ray prints its account of a dead actor to stdout, at any later time, among our results."""
    override("worker", "_worker_logs_enabled", not muted)


def draining_nodes() -> set[str]:
    """Without this, a draining node shows only when it refuses an actor."""
    ask = getattr(getattr(_private("state"), "state", None), "get_draining_nodes", None)
    return set(ask()) if ask else set()
