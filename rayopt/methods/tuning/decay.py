"""How fast a flow's discrete iteration damps its slowest mode.

With equal curvature h at every agent, one step of an integrator is a small matrix for each
eigenvalue λ of the Laplacian. Agents differ, so h is sampled over their range. For a flow that
couples through x alone on an undirected graph, that is enough for stability: any eigenvalue of the
true iteration is one of these matrices' at the Rayleigh quotients of its eigenvector.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from rayopt.flows import Flow
from rayopt.methods.integrating.probing import response
from rayopt.networks.spectrum import DENSE_NODES, is_symmetric
from rayopt.numerics.arrays import FLAT, TINY, Array, Csr

STAGES = {"implicit": 1, "euler": 1, "rk4": 4}  # the integrators that are modelled
_CONSERVED = 1e-13  # a multiplier this near 1 belongs to a sum that the flow keeps
_REAL_SAMPLES = 3  # of a real spectrum: the worst modes lie at its ends
_DIRECTIONS = 7  # in which the upper half of a numerical range is outlined
_UNLINKED = 1e-9  # of the greatest quotient: a smaller one is that of agents with no link
# The modes that only guard stability need not be as quick as those that set the rate. They are held
# to this share of it, which keeps the search off the very edge.
_GUARD_SHARE = 0.1
# On a directed or switching graph the modes are no proof of stability. Halving them has the effect
# of doubling the integral gain, which is what such a graph cannot bear.
_WEAKENED = 0.5
_RISE = 4  # by which a curvature that varies may exceed its first value, for an explicit step


class Curvatures(NamedTuple):
    mean_least: float  # of the mean cost, which sets the rate at which the agents move together
    least: float  # over all agents
    most: float
    steady: bool  # whether they are the same everywhere


class Clock(NamedTuple):
    """When neighbours are heard."""

    held: bool = False  # once a step, at its start; or else whenever the integrator asks
    slack: float = 1.0  # steps for which a value may in effect be held
    delay: float = 0.0


class Linearised(NamedTuple):
    """ṡ = free·s + coupling·Ls + forcing·g, for s = (x, the auxiliary states)."""

    free: Array
    coupling: Array
    forcing: Array

    @classmethod
    def of(cls, flow: Flow) -> "Linearised":
        names = ("x", *flow.auxiliary)
        return cls(
            np.column_stack([response(flow, 0.0, state=name) for name in names]),
            np.column_stack([response(flow, 0.0, L=name) for name in names]),
            response(flow, 0.0, gradient=True),
        )

    def steps(self, modes: Array, integrator: str, step: float, held: bool) -> Array:
        """Return one step's matrix for each row (λ, curvature) of `modes`."""
        coupled = step * modes[:, 0, None, None] * self.coupling
        curved = np.zeros_like(coupled)
        curved[:, :, 0] = step * modes[:, 1, None] * self.forcing
        if integrator == "implicit":
            return _implicit(step * self.free, coupled, curved, held)
        local = step * self.free + curved
        return _taylor(local if held else local + coupled, local + coupled, STAGES[integrator])


def _taylor(moving: Array, whole: Array, stages: int) -> Array:
    """A Runge-Kutta step of ṡ = whole·s, of which only the part `moving` follows the stages."""
    total, term = np.eye(whole.shape[-1]) + whole, whole
    for k in range(2, stages + 1):
        term = moving @ term / k
        total = total + term
    return total


def _implicit(free: Array, coupled: Array, curved: Array, held: bool) -> Array:
    """A proximal step for x, and then an explicit one for the other states from the new x."""
    identity = np.eye(len(free))
    first = identity + 0 * coupled
    first[:, 0] = (identity + free + coupled)[:, 0] / (1 - curved[:, 0, :1])
    step = first + (free + curved) @ first + (coupled if held else coupled @ first)
    step[:, 0] = first[:, 0]
    return step


def _pairs(eigenvalues: Array, curvatures: Array | list[float]) -> Array:
    return np.array([(value, h) for value in eigenvalues for h in curvatures]).reshape(-1, 2)


def representative(eigenvalues: Array) -> tuple[complex, ...]:
    """Return few enough of a Laplacian's nonzero eigenvalues to search over."""
    if np.iscomplexobj(eigenvalues) and eigenvalues.imag.any():
        return tuple(np.unique(eigenvalues).tolist())
    if not eigenvalues.size:
        return ()
    ends = eigenvalues.real.min(), eigenvalues.real.max()
    return tuple(np.unique(np.geomspace(*ends, _REAL_SAMPLES)).tolist())


def numerical_range(laplacian: Csr) -> tuple[complex, ...]:
    """Outline the Rayleigh quotients of a balanced, directed Laplacian on the disagreements.

    They can lie far from its eigenvalues. Nothing is returned where `Spectrum.modes` will do.
    """
    count = laplacian.shape[0]
    if count > DENSE_NODES or is_symmetric(laplacian):
        return ()
    basis = scipy.linalg.null_space(np.ones((1, count)))
    matrix = basis.T @ (laplacian @ basis)
    turned = np.exp(-1j * np.linspace(0, np.pi, _DIRECTIONS))[:, None, None] * matrix
    vectors = [np.linalg.eigh(each + each.conj().T)[1][:, -1] for each in turned]
    # The quotient of the greatest angle is the least damped, and lies between those directions.
    damping = matrix + matrix.T + FLAT * np.abs(matrix).max() * np.eye(count - 1)
    vectors.append(scipy.linalg.eigh(-1j * (matrix - matrix.T), damping)[1][:, -1])
    quotients = np.array([np.vdot(v, matrix @ v) / np.vdot(v, v) for v in vectors])
    # A graph of a switching network need not be connected by itself.
    return tuple(quotients[np.abs(quotients) > _UNLINKED * np.abs(quotients).max()].tolist())


@dataclass(frozen=True)
class Decay:
    """A network and costs, as far as the rate of a linear iteration on them goes."""

    eigenvalues: tuple[complex, ...]
    curvatures: Curvatures
    integrator: str = "implicit"
    clock: Clock = Clock()  # noqa: RUF009 (it is a tuple)
    stretch: float = 1.0  # of the spectrum, under which the iteration must still be stable
    switches: bool = False
    outline: tuple[complex, ...] = ()  # of a directed graph's numerical range

    @cached_property
    def _modes(self) -> Array:
        """The rows (λ, curvature) that set the rate: the agents' mean, then their disagreements."""
        mean_least, least, most, _ = self.curvatures
        local = np.unique([least, math.sqrt(mean_least * most), most])
        together = _pairs(np.zeros(1), [mean_least, most])
        return np.vstack([together, _pairs(np.array(self.eigenvalues), local)])

    @cached_property
    def _quotients(self) -> Array:
        return np.array(self.eigenvalues + self.outline)

    @cached_property
    def _flattest(self) -> float:
        """The least curvature that may be met. It damps least, so it limits the step."""
        return self.curvatures.least if self.curvatures.steady else 0.0

    @cached_property
    def _guards(self) -> Array:
        """The rows (λ, curvature) that must be stable, should the model be somewhat off."""
        eigenvalues, (_, _, most, steady) = self._quotients, self.curvatures
        varied = self.stretch * eigenvalues
        if self.switches or np.iscomplexobj(eigenvalues):
            varied = np.append(varied, _WEAKENED * eigenvalues)
        guards = _pairs(varied, [self._flattest])
        if self.integrator == "implicit":
            return guards
        stiffest = self.stretch * most * (1 if steady else _RISE)
        return np.vstack([guards, _pairs(np.append(0, varied), [stiffest])])

    def matrices(self, flow: Flow, scale: float, step: float) -> tuple[Array, Array]:
        """Return the steps of the modes that set the rate, and of those that guard stability."""
        linear, clock, units = Linearised.of(flow), self.clock, np.array([1.0, scale])
        modes = linear.steps(units * self._modes, self.integrator, step, clock.held)
        guards = [linear.steps(units * self._guards, self.integrator, step, clock.held)]
        if clock.held:
            # A hold delays by half its length, and a late message waits for the next step.
            hold, late = clock.slack * step, clock.delay + step if clock.delay else 0.0
            stale = units * _pairs(self.stretch * self._quotients, [self._flattest])
            guards.append(linear.steps(stale, "implicit", hold + late, held=True))
            guards.append(linear.steps(stale * [1, 0], "rk4", hold + 2 * late, held=True))
        return modes, np.concatenate(guards)

    def rate(self, flow: Flow, scale: float, step: float) -> float:
        """Return how many e-folds the slowest mode decays in a step; negative if one grows."""
        modes, guards = self.matrices(flow, scale, step)
        matrices = np.concatenate([modes, guards])
        if not np.isfinite(matrices).all():
            return -math.inf
        multipliers = np.linalg.eigvals(matrices)
        sizes = np.where(np.abs(multipliers - 1) < _CONSERVED, 0.0, np.abs(multipliers))
        if not sizes[0].any():
            return 0.0  # the mean's own mode is too slow to be told from a conserved one
        rates = -np.log(np.maximum(sizes.max(axis=1), TINY))
        rates[len(modes) :] /= _GUARD_SHARE
        return float(rates.min())
