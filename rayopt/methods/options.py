"""How to solve. The fields are `rayopt.solve`'s arguments of the same names."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rayopt.errors import InputError
from rayopt.runtime.declarations import option

if TYPE_CHECKING:  # the commands' help reads this file, and imports no NumPy
    from numpy.typing import ArrayLike

    from rayopt.networks.faults import LinkFaults

DEFAULT_TOL = 1e-8
AUTO = "auto"


def _gains(text: str) -> dict[str, object]:
    """Read NAME=VALUE,NAME=VALUE. A value is a number, true or false, or else a word."""
    gains: dict[str, object] = {}
    for entry in text.split(","):
        name, _, value = map(str.strip, entry.partition("="))
        if not (name and value):
            raise InputError(f'gains are written as alpha=2,beta=0.5, not as "{text}".')
        gains[name] = {"true": True, "false": False}.get(value.lower(), value)
        for kind in (float, int):
            with suppress(ValueError):
                gains[name] = kind(value)
    return gains


def _scale(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip().lower()


@dataclass(frozen=True)
class SolverOptions:
    PANEL = "Solving"
    TABLE = "run"

    # A name, a flow or a baseline.
    method: Any = option(
        "auto",
        "auto (consensus with a graph, else newton), those, tree-newton, a flow or a baseline.",
        "NAME",
        key="method.name",
        parse=str,
    )
    gains: dict[str, Any] | None = option(
        None,
        "A flow's gains, or a baseline's parameters. Given gains are not tuned.",
        "NAME=V,…",
        key="method.gains",
        parse=_gains,
    )
    integrator: str | None = option(
        None, "For a flow: implicit, rk4, euler or chebyshev.", "NAME", key="integrator.name"
    )
    step: float | None = option(
        None, "The fixed step of a flow or a baseline.", "H", key="integrator.step"
    )
    cost_scale: float | str | None = option(
        None,
        "Multiply all costs by this, which leaves the optimum. For a flow, auto chooses it and "
        "whatever else is not given.",
        "S",
        parse=_scale,
        toml=float | str | None,
    )
    trigger: Any = option(
        None,
        "Send only when needed: local, dynamic, centralized or periodic.",
        "NAME",
        key="trigger.name",
        parse=str,
    )
    live: bool = option(False, "Let each agent run on its own clock, and send only to neighbours.")
    whiten: bool = option(
        False, "Take coordinates from one pooled d×d factor, for a method over a graph."
    )
    faults: "LinkFaults | None" = None
    until: float | None = None
    tol: float | None = option(None, "The relative accuracy at which to stop.", "T")
    max_rounds: int | None = option(None, "Give up after this many rounds.", "R")
    seed: int = option(0, "For everything random (default: 0).", "S", key="seed")
    initial: "dict[str, ArrayLike]" = field(default_factory=dict)
    mask: float | None = None
    optimal_value: bool | float = False
    standardize: bool = False
    record_messages: bool = False
    reference: "ArrayLike | None" = None
    disturbance: Any = None
