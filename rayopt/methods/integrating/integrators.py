"""A flow joined to the agents' costs and links, and the integrators that take one step of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rayopt.errors import InputError, suggestion
from rayopt.flows import Flow, Instant, Rates
from rayopt.flows.base import EdgeLaw
from rayopt.flows.optimal_value import OptimalValue
from rayopt.methods.block import CostBlock
from rayopt.methods.integrating.hessians import Hessians
from rayopt.methods.integrating.probing import gradient_drives_others, gradient_gain, inputs_read
from rayopt.methods.integrating.stability import Modes
from rayopt.numerics.arrays import Array, row_squares
from rayopt.runtime.rounds import Links, Rounds, Team
from rayopt.runtime.rounds.events import Sent


def join_states(y: Rates, names: Sequence[str]) -> Array:
    """The named states side by side, as one message for each agent."""
    return np.concatenate([y[name] for name in names], axis=1)


def split_states(columns: Array, y: Rates, names: Sequence[str]) -> Rates:
    """Undo `join_states`, taking each state's width from `y`."""
    parts = {}
    start = 0
    for name in names:
        stop = start + y[name].shape[1]
        parts[name] = columns[:, start:stop]
        start = stop
    return parts


class _Surroundings(NamedTuple):
    system: "System"
    y: Rates
    heard: Rates

    def hessian(self) -> Array:
        return self.system.block.hessian(self.y["x"])

    def inverse_hessian(self, v: Array) -> Array:
        return self.system.hessians.solve(self.y["x"], v)

    def laplacian(self, name: str, law: EdgeLaw) -> Array:
        if name not in self.heard:
            raise InputError(
                f'The state "{name}" is not sent. {suggestion(name, list(self.heard))}'
            )
        return self.system.links.laplacian(law(self.heard[name]), self.y.get("weights"))


class System:
    """A flow joined to the costs and the links of the agents here. `y` holds its states by name."""

    def __init__(
        self,
        flow: Flow,
        team: Team,
        block: CostBlock,
        xi: Array | float = 1.0,
        value: OptimalValue | None = None,
        record: bool = False,
        disturbance: Callable[[float], Array] | None = None,
        edge_gains: Array | None = None,
    ) -> None:
        self.flow = flow
        self.team = team
        self.block = block
        self.xi = xi
        self.value = value
        self.sends = flow.sends + (value.sends if value else ())
        self.graph = 0
        self.held: Rates | None = None  # stands in for every exchange between two messages
        self.held_closing: Array | None = None
        self.gradient_drives_others = gradient_drives_others(flow)
        self.hessians = Hessians(block)
        self.fastest = 0.0  # a bound on the modes' rates, from which `Chebyshev` counts its stages
        self._edge_gains = 1.0 if edge_gains is None else edge_gains[team.links[0].edges]
        self._record = record
        self._disturbance = disturbance

    @property
    def links(self) -> Links:
        return self.team.links[self.graph]

    def start(self, x: Array, initial: Mapping[str, Array]) -> Rates:
        y = {"x": x} | {name: np.zeros_like(x) for name in self.flow.auxiliary}
        y |= {name: self.block.no_multipliers() for name in self.flow.multipliers}
        if self.flow.adapts:
            y["weights"] = self.links.weights
        y |= (self.value.start() if self.value else {}) | dict(initial)
        name = self.flow.gradient_state
        if name or self.flow.starts_at_minimum:
            y["x"] = self.hessians.start(y[name] if name else np.zeros_like(x), x)
        elif "inverse" in inputs_read(self.flow):
            self.hessians.require_regular(x)
        return y

    def hear(self, t: float, y: Rates, names: Sequence[str]) -> Rounds[Rates]:
        """Exchange the named states, and return s_i − s_j on every edge for each state s."""
        if self.held is not None or not names:
            return {name: (self.held or {})[name] for name in names}
        rows = join_states(y, names)
        if self._record and tuple(names) == self.sends[: len(names)]:
            self.team.report(Sent(t, self.team.ids, rows))
        table, _ = yield from self.team.exchange(rows, self.graph, len(names))
        return split_states(self.links.differences(table), y, names)

    def local(self, t: float, y: Rates, heard: Rates, gradient: Array | float) -> Rates:
        """The rates of everything but the weights."""
        links, weights = self.links, y.get("weights")
        L = {name: links.laplacian(differences, weights) for name, differences in heard.items()}
        now = Instant(t, y, gradient, L, self.xi, surroundings=_Surroundings(self, y, heard))
        if self.block.regions:
            now.h = self.block.constraint_values(y["x"])
            now.force = self.block.constraint_gradient(y["x"], y[self.flow.multipliers[0]])
        rates = self.flow.field(now)
        if self._disturbance is not None:
            pushes = np.broadcast_to(self._disturbance(t), (self.team.count, self.block.size))
            rates["x"] = rates["x"] + pushes[self.team.ids]
        return rates | self.value.field(L) if self.value else rates

    def weight_rate(self, differences: Array, closing: Array) -> Array:
        if self.held_closing is not None:
            closing = self.held_closing
        rate = self.flow.weight_rate(row_squares(differences), row_squares(closing))
        return self._edge_gains * rate

    def rates(self, t: float, y: Rates) -> Rounds[Rates]:
        heard = yield from self.hear(t, y, self.sends)
        known = self.flow.gradient_state
        rates = self.local(t, y, heard, y[known] if known else self.block.gradient(y["x"]))
        if self.flow.adapts:
            closing = heard["x"]
            if self.held is None:
                table, _ = yield from self.team.exchange(rates["x"], self.graph)
                closing = self.links.differences(table)
            rates["weights"] = self.weight_rate(heard["x"], closing)
        return rates

    def project(self, y: Rates) -> Rates:
        """Put the states back where the equations keep them, after a step has left it."""
        if self.flow.gradient_state:
            y = y | {"x": self.hessians.where_gradient(y[self.flow.gradient_state], y["x"])}
        return y | {name: np.maximum(y[name], 0) for name in self.flow.multipliers}

    def owners(self, name: str) -> Array | None:
        """The agent behind each entry of a state that is not a block of rows."""
        if name == "weights":
            return self.links.receivers
        if name in self.flow.multipliers:
            counts = np.diff(self.block.stops, prepend=0)
            return np.repeat(np.arange(len(counts)), counts)
        return None


class Step(NamedTuple):
    y: Rates
    carry: Rates | None  # what the next step would otherwise start by asking for
    error: Rates  # an estimate of the local error, if one was asked for
    slopes: Array | None = None


def _along(y: Rates, h: float, rates: Rates) -> Rates:
    return y | {name: y[name] + h * rate for name, rate in rates.items()}


def _change(factor: float, before: Rates, after: Rates) -> Rates:
    return {name: factor * (after[name] - before[name]) for name in before}


class Integrator(ABC):
    name: str
    error_order: int  # the power of h in the error estimate, relative to the step's own length
    # The loosest bounds on that relative error:
    trajectory_tol: float  # at which the trajectory is followed to the digits of a plot
    limit_tol: float  # at which a stiff mode stays down, when only the end is wanted
    margin: float  # the share of the limit of stability that it uses: agents' curvatures differ

    @abstractmethod
    def stable_step(self, modes: Modes) -> float:
        """A step with some margin below the limit of stability."""

    @abstractmethod
    def step(
        self, system: System, t: float, y: Rates, h: float, carry: Rates | None, estimate: bool
    ) -> Rounds[Step]: ...


class Euler(Integrator):
    name = "euler"
    error_order = 1
    trajectory_tol = 2e-3
    limit_tol = 0.05
    margin = 0.5

    def stable_step(self, modes: Modes) -> float:
        return self.margin * modes.explicit_limit(order=1, reach=2.0)

    def step(
        self, system: System, t: float, y: Rates, h: float, carry: Rates | None, estimate: bool
    ) -> Rounds[Step]:
        k = carry or (yield from system.rates(t, y))
        new = system.project(_along(y, h, k))
        if not estimate:
            return Step(new, None, {})
        end = yield from system.rates(t + h, new)
        return Step(new, end, _change(h / 2, k, end))


class RK4(Integrator):
    name = "rk4"
    error_order = 3
    trajectory_tol = 1e-5
    limit_tol = 3e-3
    margin = 0.7

    def stable_step(self, modes: Modes) -> float:
        return self.margin * modes.explicit_limit(order=4, reach=2.7)

    def step(
        self, system: System, t: float, y: Rates, h: float, carry: Rates | None, estimate: bool
    ) -> Rounds[Step]:
        k1 = carry or (yield from system.rates(t, y))
        k2 = yield from system.rates(t + h / 2, _along(y, h / 2, k1))
        k3 = yield from system.rates(t + h / 2, _along(y, h / 2, k2))
        k4 = yield from system.rates(t + h, _along(y, h, k3))
        mean = {name: (k1[name] + 2 * (k2[name] + k3[name]) + k4[name]) / 6 for name in k1}
        new = system.project(_along(y, h, mean))
        if not estimate:
            return Step(new, None, {})
        # Putting the end's rates in place of k4 gives a method of third order.
        end = yield from system.rates(t + h, new)
        return Step(new, end, _change(h / 6, k4, end))


class Implicit(Integrator):
    """A proximal step for x, then an explicit step for the other states from the new x and g.

    For the PI flow: x⁺ = prox_{hα·f}(x − h(βLx + v)), v⁺ = v + hαβLx⁺.
    """

    name = "implicit"
    error_order = 1
    trajectory_tol = 0.02
    limit_tol = 0.3
    margin = 0.5

    def stable_step(self, modes: Modes) -> float:
        return self.margin * modes.implicit_limit()

    def step(
        self, system: System, t: float, y: Rates, h: float, carry: Rates | None, estimate: bool
    ) -> Rounds[Step]:
        before = carry or (yield from system.hear(t, y, system.sends))
        drift = system.local(t, y, before, 0.0)
        point = y["x"] + h * drift["x"]
        size = h * gradient_gain(system.flow, t + h)
        x, slopes = point, None
        if size > 0:
            x = system.block.prox(point, np.full(len(point), size), y["x"])
            slopes = (point - x) / size
        gradient: Array | float = 0.0
        if system.gradient_drives_others:
            gradient = system.block.gradient(x) if slopes is None else slopes
        new = y | {"x": x}
        heard = before | (yield from system.hear(t + h, new, ("x",)))
        rates = system.local(t + h, new, heard, gradient)
        del rates["x"]
        if system.flow.adapts:
            rates["weights"] = system.weight_rate(heard["x"], (heard["x"] - before["x"]) / h)
        new = system.project(_along(new, h, rates))
        heard |= yield from system.hear(t + h, new, [s for s in system.sends if s != "x"])
        error = {}
        if estimate:
            error = _change(h / 2, drift, system.local(t + h, new, heard, 0.0))
            if system.gradient_drives_others:
                start = system.local(t, y, before, system.block.gradient(y["x"]))
                end = system.local(t + h, new, heard, gradient)
                error = _change(h / 2, start, end) | {"x": error["x"]}
            if system.flow.adapts:
                error["weights"] = h * rates["weights"]
        return Step(new, heard, error, slopes)


class Chebyshev(Integrator):
    """A step of first order in s stages, which is stable over about s²/2 of Euler's steps.

    So the rounds grow with the root of the stiffness. The modes must be real. van der Houwen and
    Sommeijer, "On the internal stability of explicit, m-stage Runge-Kutta methods for large
    m-values".
    """

    name = "chebyshev"
    margin = 0.95  # for a spectrum that is only estimated; the bound on the modes is exact
    _DAMPING = 2.0  # a step divides every fast mode by its cosh; more would gain a tenth at most
    _REACH = 2 * math.tanh(_DAMPING) / _DAMPING  # s stages are stable up to h·rate = this times s²
    _MOST_STAGES = 500  # the run is watched, and can be saved, only between steps

    def stable_step(self, modes: Modes) -> float:
        """The step that damps the slowest mode as much as the others; any length is stable."""
        longest = self.margin * self._REACH * self._MOST_STAGES**2 / (modes.fastest or 1.0)
        return min(1 / (modes.slowest or modes.fastest or 1.0), longest)

    def step(
        self, system: System, t: float, y: Rates, h: float, carry: Rates | None, estimate: bool
    ) -> Rounds[Step]:
        stages = max(math.ceil(math.sqrt(h * system.fastest / (self.margin * self._REACH))), 1)
        angle = self._DAMPING / stages
        unit = h * math.sinh(angle) / (stages * math.tanh(self._DAMPING))
        before, elapsed, last = y, 0.0, 0.0
        for stage in range(stages):
            # The recurrence of the polynomials T_j(cosh angle) = cosh(j·angle).
            ratio = (2 if stage else 1) * math.cosh(stage * angle) / math.cosh((stage + 1) * angle)
            length, momentum = unit * ratio, math.cosh(angle) * ratio - 1
            rates = yield from system.rates(t + elapsed, y)
            coasted = _along(y, momentum, {name: y[name] - before[name] for name in rates})
            before, y = y, system.project(_along(coasted, length, rates))
            last = length + momentum * last
            elapsed += last
        return Step(y, None, {})


INTEGRATORS: dict[str, Integrator] = {
    each.name: each for each in (Euler(), RK4(), Implicit(), Chebyshev())
}
