"""What a discrete-time method is: one iteration, and the little that it needs to know."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from rayopt.baselines.neighbours import Mixing, Neighbours
from rayopt.errors import require_positive
from rayopt.flows import Needs, Rates
from rayopt.networks import Spectrum
from rayopt.networks.spectrum import laplacian_of
from rayopt.numerics.arrays import Array, Csr
from rayopt.runtime.rounds import Rounds

# The share of a step's limit that `stable_step` keeps to, since curvature may rise along the way.
MARGIN = 0.5
_CAUTIOUS = 0.1  # divided by the greatest curvature, a step that most first-order methods can take


def metropolis(adjacency: Csr) -> Csr:
    """The off-diagonal of W, w_ij = 1/(1 + max(deg_i, deg_j)), counting neighbours."""
    counts = np.diff(adjacency.indptr)
    weights = 1 / (1 + np.maximum(np.repeat(counts, counts), counts[adjacency.indices]))
    return sparse.csr_array((weights, adjacency.indices, adjacency.indptr), adjacency.shape)


@dataclass(frozen=True)
class Baseline(ABC):
    """A discrete-time method. Subclass it as a frozen dataclass, and write `iterate`.

    `step` is the method's main parameter. Left out, it follows from the greatest curvature.
    """

    step: float | None = None

    name: ClassVar[str] = "custom"
    # `switching` and `held` say whether its theory covers switching graphs and faulty links.
    needs: ClassVar[Needs] = Needs("undirected")
    kinks: ClassVar[Literal["none", "l1", "any"]] = "none"  # the nonsmooth terms that it can take
    inexact: ClassVar[str | None] = None  # why it does not end on the optimum, if it does not
    shares: ClassVar[str] = "estimate, and any tracked gradient,"  # what an agent sends, in words
    hessians: ClassVar[bool] = False  # whether it sends them, so the stopping rule may use them too
    minibatches: ClassVar[bool] = False  # whether it draws them, so agents must keep their rows
    tunes: ClassVar[str | tuple[str, ...]] = "step"  # what a sweep tunes, the most important first

    def __post_init__(self) -> None:
        if self.step is not None:
            require_positive("step", self.step)

    def weights(self, adjacency: Csr) -> Csr:
        """The weights that the method puts on the edges."""
        return metropolis(adjacency)

    def default_step(self, most: float, gap: float) -> float:
        """The step to take, given the greatest local curvature and λ₂(I − W)."""
        return _CAUTIOUS / most

    def stable_step(self, weights: Csr) -> float:
        """A step that is stable on this graph for curvatures up to 1. It caps the default."""
        return math.inf

    def mixing(self, weights: Csr) -> Mixing:
        spectrum = Spectrum.of(laplacian_of(weights))
        return Mixing(spectrum.second, self.stable_step(weights), spectrum.largest)

    def start(self, x: Array, agents: Neighbours) -> Rates:
        """The states, each with a row for every agent here."""
        return {"x": x}

    def setup(self, x: Array, agents: Neighbours) -> Rounds[None]:
        """Run any rounds before the first iteration, with no faults. It may fill `agents.kept`."""
        yield from ()

    @abstractmethod
    def iterate(self, s: Rates, step: float, agents: Neighbours) -> Rounds[Rates]: ...
