"""Counts the gradients that a proximal step takes, however deep within it they are asked for."""

import threading

_own = threading.local()


def spend(calls: int = 1) -> None:
    _own.calls = spent() + calls


def spent() -> int:
    """By this thread, ever."""
    return getattr(_own, "calls", 0)
