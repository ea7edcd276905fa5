"""What the baselines share: mixing matrices, and the scheme that runs their iterations."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from rayopt.arrays import Array, Matrix
from rayopt.block import CostBlock
from rayopt.dynamics.scheme import Estimates, Scheme
from rayopt.errors import require_positive
from rayopt.flows import Needs, Rates
from rayopt.networks import Spectrum
from rayopt.networks.spectrum import laplacian_of
from rayopt.rounds import Rounds, Team

# The share of a step's limit that `stable_step` keeps to, since curvature may rise along the way.
MARGIN = 0.5
_RETREAT = 4  # by which a step that diverged is advised to shrink


def metropolis(adjacency: Matrix) -> Matrix:
    """The off-diagonal of W, w_ij = 1/(1 + max(deg_i, deg_j)), counting neighbours."""
    counts = np.diff(adjacency.indptr)
    weights = 1 / (1 + np.maximum(np.repeat(counts, counts), counts[adjacency.indices]))
    return sparse.csr_array((weights, adjacency.indices, adjacency.indptr), adjacency.shape)


class Mixing(NamedTuple):
    """What the driver works out about a baseline's graph."""

    gap: float  # λ₂(I − W)
    stable: float  # see `Baseline.stable_step`


class Neighbours:
    """An agent's view of one iteration: its cost, and mixing with its neighbours."""

    def __init__(self, team: Team, block: CostBlock) -> None:
        self.team, self.block, self.links = team, block, team.links[0]

    def hear(self, *blocks: Array) -> Rounds[list[Array]]:
        """Send the blocks in one round; get each as a table that `links.senders` indexes."""
        table, _ = yield from self.team.exchange(np.hstack(blocks), vectors=len(blocks))
        return np.hsplit(table, len(blocks))

    def laplacian(self, *blocks: Array) -> Rounds[list[Array]]:
        """(I − W) applied to each block."""
        tables = yield from self.hear(*blocks)
        return [self.links.laplacian(self.links.differences(table)) for table in tables]


@dataclass(frozen=True)
class Baseline(ABC):
    """`step` is the method's one parameter. Left out, it follows from the greatest curvature."""

    step: float | None = None

    name: ClassVar[str]
    needs: ClassVar[Needs] = Needs("undirected")
    inexact: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        if self.step is not None:
            require_positive("step", self.step)

    def weights(self, adjacency: Matrix) -> Matrix:
        return metropolis(adjacency)

    @abstractmethod
    def default_step(self, most: float, gap: float) -> float:
        """From the greatest local curvature and λ₂(I − W)."""

    def stable_step(self, weights: Matrix) -> float:
        """A step that is stable on this graph for curvatures up to 1. It caps the default."""
        return math.inf

    def mixing(self, weights: Matrix) -> Mixing:
        return Mixing(Spectrum.of(laplacian_of(weights)).second, self.stable_step(weights))

    def start(self, x: Array, agents: Neighbours) -> Rates:
        return {"x": x}

    @abstractmethod
    def iterate(self, s: Rates, step: float, agents: Neighbours) -> Rounds[Rates]: ...


@dataclass
class DiscreteState:
    s: Rates
    iterations: int = 0


class Discrete(Scheme[DiscreteState]):
    def __init__(
        self, method: Baseline, mixing: Mixing, team: Team, block: CostBlock, x: Array
    ) -> None:
        self.method = method
        self.mixing = mixing
        self.agents = Neighbours(team, block)
        self.state = DiscreteState(method.start(x, self.agents))
        self.inexact = method.inexact

    def setup(self) -> Rounds[None]:
        curvature = self.agents.block.curvature(self.state.s["x"])
        most = float((yield from self.agents.team.max(curvature[:, 1]))) or 1.0
        self.safe = min(self.method.default_step(most, self.mixing.gap), self.mixing.stable / most)
        self.size = self.method.step or self.safe

    def step(self) -> Rounds[None]:
        self.state.s = yield from self.method.iterate(self.state.s, self.size, self.agents)
        self.state.iterations += 1

    def estimates(self) -> Estimates:
        state = self.state
        return Estimates(float(state.iterations), state.s["x"], np.zeros(0), state.s.get("slopes"))

    def details(self) -> dict[str, Any]:
        return {"step": self.size}

    def remedy(self) -> str:
        shorter = min(self.safe, self.size / _RETREAT)
        return f"The step {self.size:.3g} is too long here. Try step={shorter:.2g}."
