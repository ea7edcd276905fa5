"""The papers' theory: gain conditions, guarantees, and measurements to set beside them.

The conditions are sufficient ones, and flows often converge far outside them. In them, m is the
least strong convexity among the local costs, and M the greatest Lipschitz constant of their
gradients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from rayopt.costs import Cost
from rayopt.errors import InputError, require_positive
from rayopt.flows import AdaptivePrimalDual, Flow, ProportionalIntegral, SaddlePoint, Unbalanced
from rayopt.networks import Spectrum, as_network, multiplex
from rayopt.networks.build import GraphLike
from rayopt.networks.spectrum import laplacian_of
from rayopt.numerics.arrays import TINY, Array, Csr
from rayopt.results.result import Result
from rayopt.solve import solve
from rayopt.triggers.guarantees import guaranteed_period, guaranteed_threshold

_TRANSIENT = 12  # time constants of the mean cost, after which a response is taken as steady
_STRICTLY = 1.01  # takes a gain just past a bound that it must exceed
__all__ = [
    "L2Gain",
    "adapted_connectivity",
    "adapted_spectrum",
    "consensus_time",
    "consensus_times",
    "guaranteed_period",
    "guaranteed_threshold",
    "l2_gain",
    "pi_condition",
    "pi_gains",
    "unbalanced_condition",
    "unbalanced_gains",
]


def _whole_trajectory(result: Result) -> tuple[Array, Array] | None:
    """A run's times and states, unless it kept none or only a corner of them."""
    times, states = result.times, result.trajectory
    if times is None or states is None or states.shape[1:] != result.states.shape:
        return None
    return times, states


def consensus_time(result: Result, optimum: ArrayLike, within: float = 1e-3) -> float:
    """The flow time from which every agent stays `within` the optimum; inf if it never does.

    The distance is relative, or absolute when the optimum is zero.
    """
    if (trajectory := _whole_trajectory(result)) is None:
        raise InputError(
            "This result has no whole trajectory: it needs a flow, and agents × unknowns ≤ 2,048."
        )
    times, states = trajectory
    size = np.linalg.norm(optimum)
    errors = np.linalg.norm(states - optimum, axis=2).max(axis=1) / (size if size > 1e-12 else 1.0)
    outside = np.flatnonzero(~(errors <= within))
    if not len(outside):
        return 0.0
    if (last := outside[-1]) == len(errors) - 1:
        return math.inf
    logs = np.log(np.maximum(errors[[last + 1, last]], TINY))
    return float(np.interp(np.log(within), logs, times[[last + 1, last]]))


def consensus_times(
    costs: Sequence[Cost],
    layers: Sequence[GraphLike],
    inter: Sequence[float],
    intra: ArrayLike = 1.0,
    *,
    flow: Flow | None = None,
    within: float = 1e-3,
    cluster: str | None = "inline",
    **options: Any,
) -> pd.DataFrame:
    """For each interlayer constant: λ₂ of the multiplex, and the flow's consensus time."""
    optimum, rows = solve(costs, cluster=cluster, x0=options.get("x0")).x, []
    flow = flow or SaddlePoint()
    for constant in inter:
        network = multiplex(layers, intra, constant)
        run = solve(costs, network, flow=flow, tol=within / 100, cluster=cluster, **options)
        rows.append((constant, network.spectrum.second, consensus_time(run, optimum, within)))
    return pd.DataFrame(rows, columns=["inter", "lambda2", "time"])


def _adjacency(result: Result, weights: Array) -> Csr:
    senders, receivers = result.graphs[0][:, :2].T.astype(int)
    return sparse.csr_array((weights, (receivers, senders)), (result.agents,) * 2)


def _adapted_weights(result: Result) -> tuple[Array, Array]:
    """The times of a run's samples and the edges' weights at each, up to any overflow."""
    if result.weights is None or result.times is None:
        raise InputError(
            "This run's weights did not adapt. Use AdaptivePrimalDual with a gain above 0."
        )
    finite = np.flatnonzero(np.isfinite(result.weights).all(axis=1))
    return result.times[finite], result.weights[finite]


def adapted_connectivity(result: Result, samples: int = 200) -> pd.DataFrame:
    """λ₂ and λ_N of the Laplacian over time, as the weights adapt."""
    times, weights = _adapted_weights(result)
    picks = np.unique(np.linspace(0, len(times) - 1, samples).round().astype(int))
    spectra = [Spectrum.of(laplacian_of(_adjacency(result, weights[k]))) for k in picks]
    columns = {"lambda2": [s.second for s in spectra], "lambda_max": [s.largest for s in spectra]}
    return pd.DataFrame({"time": times[picks]} | columns)


def adapted_spectrum(result: Result) -> pd.DataFrame:
    """Every eigenvalue of the Laplacian, `before` and `after` the weights adapt, from λ₁ = 0 up."""
    _, weights = _adapted_weights(result)
    spectra = {
        when: np.linalg.eigvalsh(laplacian_of(_adjacency(result, edges)).toarray())
        for when, edges in (("before", result.graphs[0][:, 2]), ("after", weights[-1]))
    }
    return pd.DataFrame(spectra, index=pd.RangeIndex(1, result.agents + 1, name="k"))


@dataclass(frozen=True)
class L2Gain:
    measured: float  # the largest gain among the disturbances tried
    bound: float  # 1/λ_min(H), H being the block diagonal of the local Hessians at the optimum
    trials: pd.DataFrame


def l2_gain(
    costs: Sequence[Cost],
    network: GraphLike | None,
    flow: AdaptivePrimalDual | SaddlePoint | None = None,
    *,
    frequencies: Sequence[float] = (0.0, 1.0, 4.0),
    amplitude: float = 1e-3,
    seed: int = 0,
    cluster: str | None = "inline",
    **options: Any,
) -> L2Gain:
    """The gain from a disturbance on ẋ to x, measured at the optimum with the weights adapted.

    Each trial adds amplitude·pattern·cos(ωt) and compares RMS values once the transient is over.
    One pattern is common to all agents and never meets L, which is why the adaptive paper's bound
    (66) cannot hold; the other is random and sums to zero. `frequencies` are in units of the mean
    cost's least curvature.
    """
    flow = flow or AdaptivePrimalDual()
    if not isinstance(flow, AdaptivePrimalDual | SaddlePoint):
        raise InputError(
            "The bound holds for AdaptivePrimalDual and SaddlePoint. Use one of those."
        )
    options.setdefault("tol", 1e-7)
    rest = solve(costs, network, flow=flow, cluster=cluster, **options)
    if not rest.converged or _whole_trajectory(rest) is None:
        raise InputError(
            f"The gain needs a converged run with agents × unknowns ≤ 2,048. {rest.message}"
        )
    adapted = network if rest.weights is None else _adjacency(rest, rest.weights[-1])
    hessians = np.array([cost.hessian(rest.x) for cost in costs])
    curvatures, directions = np.linalg.eigh(hessians.mean(axis=0))
    noise = np.random.default_rng(seed).standard_normal(rest.states.shape)
    patterns = {
        "common": np.tile(directions[:, 0], (len(costs), 1)),
        "differential": noise - noise.mean(axis=0),
    }
    rate, rows = curvatures[0], []
    for name, pattern in patterns.items():
        push = pattern * amplitude * rate / (np.linalg.norm(pattern) or 1.0)
        for omega in rate * np.asarray(frequencies):
            window = 2 * np.pi / omega * math.ceil(omega / rate) if omega else 2 / rate
            run = solve(
                costs,
                adapted,
                flow=flow,
                x0=rest.states,
                initial=rest.auxiliary,
                disturbance=lambda t, push=push, omega=omega: push * np.cos(omega * t),  # type: ignore[misc]
                until=_TRANSIENT / rate + window,
                cluster=cluster,
            )
            assert run.times is not None and run.trajectory is not None
            late = run.times >= _TRANSIENT / rate
            t, response = run.times[late], np.square(run.trajectory[late] - rest.x).sum(axis=(1, 2))
            power = np.trapezoid(response, t) / np.trapezoid(np.cos(omega * t) ** 2, t)
            rows.append((name, omega, math.sqrt(power) / (amplitude * rate)))
    trials = pd.DataFrame(rows, columns=["pattern", "frequency", "gain"])
    least = float(np.linalg.eigvalsh(hessians).min())
    return L2Gain(float(trials.gain.max()), 1 / least if least > 1e-12 * rate else math.inf, trials)


def _pi_terms(network: GraphLike, m: float, M: float) -> tuple[float, float]:
    """λ̂₂, the least over the graphs, and the bound that φ must exceed."""
    require_positive("m", m)
    require_positive("M", M)
    network = as_network(network)
    second = 0.0
    if network.balanced:
        second = min(Spectrum.of(laplacian_of(graph)).second for graph in network.graphs)
    if second <= 1e-12 * network.adjacency.max():
        raise InputError("Condition (3) needs graphs that are balanced and strongly connected.")
    return second, max(4 * M**2 / m - 1, 0.0)


def pi_condition(
    network: GraphLike, alpha: float, beta: float, m: float, M: float, phi: float | None = None
) -> bool:
    """Whether α²(φ+1)m + 9αβλ̂₂φ − 4α²M² − 4α²(φ+1)² > 0 with φ + 1 > 4M²/m, for `phi` or for any φ.

    Kia, Cortés and Martínez, "Periodic and event-triggered communication for distributed
    continuous-time convex optimization", (3).
    """
    second, least = _pi_terms(network, m, M)
    if phi is None:  # the left side is a parabola in φ
        phi = max((m + 9 * beta * second / alpha) / 8 - 1, least * (1 + 1e-12) + 1e-12)
    margin = (phi + 1) * m + 9 * beta * second * phi / alpha - 4 * M**2 - 4 * (phi + 1) ** 2
    return bool(phi > least and margin > 0)


def pi_gains(network: GraphLike, m: float, M: float, alpha: float = 1.0) -> ProportionalIntegral:
    """A flow that satisfies `pi_condition`, with the β of that paper's Remark 4.1."""
    second, least = _pi_terms(network, m, M)
    phi = max(_STRICTLY * least, 1.0)
    return ProportionalIntegral(alpha, _STRICTLY * 4 * (phi + 1) ** 2 * alpha / (9 * phi * second))


def _unbalanced_second(network: GraphLike) -> float:
    """λ₂ of ΞL + LᵀΞ."""
    network = as_network(network)
    if network.switches or network.size < 2:
        raise InputError("Condition (4) needs a fixed graph of two agents or more.")
    weighted = sparse.csr_array(network.adjacency * network.xi[:, None])
    return 2 * Spectrum.of(laplacian_of(weighted)).second


def unbalanced_condition(
    network: GraphLike,
    alpha: float,
    beta: float,
    gamma: float,
    M: float,
    delta: float | None = None,
) -> bool:
    """Whether (δ+1)γβ > 2γ²M and (2δ+1)λ₂αβ > 8.5(δ+1)²β², for `delta` or for any δ > 0.

    Li and Ding, "Distributed optimization on unbalanced graphs via continuous-time methods", (4).
    """
    second = _unbalanced_second(network)
    if delta is None:  # (4b) only gets harder as δ grows
        delta = max(2 * gamma * M / beta - 1, 0.0) * (1 + 1e-12) + 1e-12
    holds_4a = (delta + 1) * beta > 2 * gamma * M
    holds_4b = (2 * delta + 1) * second * alpha > 8.5 * (delta + 1) ** 2 * beta
    return bool(delta > 0 and holds_4a and holds_4b)


def unbalanced_gains(
    network: GraphLike, M: float, beta: float = 1.0, gamma: float = 1.0
) -> Unbalanced:
    """A flow that satisfies `unbalanced_condition`."""
    require_positive("M", M)
    second = _unbalanced_second(network)
    delta = max(_STRICTLY * 2 * gamma * M / beta - 1, 0.01)
    alpha = _STRICTLY * 8.5 * math.pow(delta + 1, 2) * beta / ((2 * delta + 1) * second)
    return Unbalanced(alpha, beta, gamma)
