"""How to solve. The fields are `rayopt.solve`'s arguments of the same names."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rayopt.runtime.declarations import option

if TYPE_CHECKING:  # the commands' help reads this file, and imports no NumPy
    from numpy.typing import ArrayLike

    from rayopt.networks.faults import LinkFaults

DEFAULT_TOL = 1e-8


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
    integrator: str | None = None
    step: float | None = None
    trigger: Any = option(
        None,
        "Send only when needed: local, centralized or periodic.",
        "NAME",
        key="trigger.name",
        parse=str,
    )
    live: bool = option(False, "Let each agent run on its own clock, and send only to neighbours.")
    whiten: bool = option(
        False, "Take coordinates from one pooled d×d factor, for a flow or a baseline."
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
