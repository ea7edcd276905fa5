"""What a flow is: a vector field on the states of the agents here, and what it needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypeAlias

from rayopt.networks import Network
from rayopt.numerics.arrays import Array

Rates: TypeAlias = dict[str, Array]
EdgeLaw: TypeAlias = Callable[[Array], Array]  # of the differences s_i − s_j, a row for each edge


class Surroundings(Protocol):
    """What an `Instant` works out only for a flow that asks."""

    def hessian(self) -> Array: ...
    def inverse_hessian(self, v: Array) -> Array: ...
    def laplacian(self, name: str, law: EdgeLaw) -> Array: ...


@dataclass(slots=True)
class Instant:
    """All that a flow may see at time t. Arrays have a row per agent; `now["x"]` is a state."""

    t: float
    state: Mapping[str, Array]
    gradient: Array | float  # ∇f_i(x_i)
    L: Mapping[str, Array]  # the Laplacian applied to each state that is sent
    xi: Array | float = 1.0  # each agent's entry of ξ, as a column
    h: Array | float = 0.0  # the constraints' values
    force: Array | float = 0.0  # Σθ∇h
    surroundings: Surroundings | None = None

    def __getitem__(self, name: str) -> Array:
        return self.state[name]

    @property
    def hessian(self) -> Array:
        """∇²f_i(x_i), a d×d matrix for each agent."""
        assert self.surroundings is not None
        return self.surroundings.hessian()

    def inverse_hessian(self, v: Array) -> Array:
        """∇²f_i(x_i)⁻¹v_i. A run is refused if some Hessian is singular at its start."""
        assert self.surroundings is not None
        return self.surroundings.inverse_hessian(v)

    def laplacian(self, name: str, law: EdgeLaw) -> Array:
        """Σ_j a_ij·law(s_i − s_j), for a state s that is sent. With the identity, it is `L`."""
        assert self.surroundings is not None
        return self.surroundings.laplacian(name, law)


@dataclass(frozen=True)
class Needs:
    """The conditions under which a method is sound."""

    graph: Literal["undirected", "balanced", "connected"]
    switching: bool = False  # whether the network may switch
    constraints: bool = False  # whether agents may have constraints
    held: bool = False  # whether it works on last-sent values, as triggers and faulty links need

    def misfit(self, network: Network) -> str | None:
        """Return the kind of graph that is needed, or None if the network is of that kind."""
        if self.graph == "undirected" and not network.undirected:
            return "an undirected graph"
        if self.graph == "balanced" and not network.balanced:
            return "a balanced graph"
        return "a fixed graph" if network.switches and not self.switching else None


class Flow(ABC):
    """A continuous-time method. Subclass it as a frozen dataclass of gains, and write `field`."""

    name: ClassVar[str] = "custom"
    auxiliary: ClassVar[tuple[str, ...]] = ()  # states beside x, of x's shape; they start at zero
    multipliers: ClassVar[tuple[str, ...]] = ()  # states with an entry per constraint, kept ≥ 0
    sends: ClassVar[tuple[str, ...]] = ("x",)
    floating: ClassVar[tuple[str, ...]] = ()  # states of which only the differences matter
    conserved: ClassVar[str | None] = None  # the integral of Lx whose sum must stay zero
    starts_at_minimum: ClassVar[bool] = False  # whether each x starts at its own cost's minimiser
    # The auxiliary state that equals ∇f_i(x_i). x is put there at the start and after each step.
    gradient_state: ClassVar[str | None] = None
    weighted_by_xi: ClassVar[bool] = False  # whether it couples through ΞL rather than L
    inexact: ClassVar[str | None] = None  # why it does not end on the optimum, if it does not
    # The gains that a sweep tunes, the most important first; by default, every numeric field.
    tunes: ClassVar[str | tuple[str, ...] | None] = None

    @property
    def needs(self) -> Needs:
        return Needs("undirected")

    @abstractmethod
    def field(self, now: Instant) -> Rates:
        """The time derivative of every state."""

    @property
    def adapts(self) -> bool:
        """Whether the edge weights change, at `weight_rate`."""
        return False

    def weight_rate(self, gap: Array, closing: Array) -> Array:
        """Each edge weight's derivative, from ‖x_i − x_q‖² and ‖ẋ_i − ẋ_q‖²."""
        return 0 * gap

    def edge_gains(self, network: Network) -> Array | None:
        """A factor on `weight_rate` for each entry of the adjacency matrix, if the edges differ."""
        return None
