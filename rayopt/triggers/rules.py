"""When agents send. Between messages everyone uses the last values sent, their own included."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rayopt.errors import InputError, require_positive
from rayopt.numerics.arrays import Array, dot, row_squares
from rayopt.runtime.rounds import Rounds
from rayopt.triggers.channel import Channel

_ON_TIME = 1 - 1e-12  # ticks are added up in floating point, and may fall just short of a gap
_FALLBACK_KAPPA = 0.01  # values may go stale by a tenth of the disagreement
# Multiples of the slowest mode's rate, for `Local`. The squared disagreement falls at 2.
_FADING = 4  # of its average, which must keep up with the disagreement
_SINKING = 1.5  # of its ceiling, which must stay above the disagreement
# `Dynamic`'s constants sent the fewest messages in a search over 16 kinds of problem, with rings,
# stars, paths and complete graphs. Settings near them send within a few percent as many.
_LEAKING = 3  # η's own decay, in multiples of the slowest mode's rate
_RESPONSE = 6  # 1/θ, in the same
_DYNAMIC_SINKING = 1.8  # the ceiling's decay, in the same
_INCOME = 6  # what η earns for each unit of disagreement
_TOWARDS = 8  # the price of a move towards the neighbours, which a stale value would overshoot
_AWAY = 2  # the rebate on a move away from them

TriggerState: TypeAlias = dict[str, Array]  # a trigger's own variables, with a row for each agent


@dataclass(frozen=True)
class Calibration:
    """The facts about a run from which a trigger may choose its defaults."""

    rate: float  # at which the slowest mode decays
    guarantee: tuple[float, float] | None = None  # the paper's κ and τ, where they exist
    adapts: bool = False  # whether disagreement makes the edges' weights grow


@dataclass(frozen=True)
class Moment:
    """What the agents here know at a tick, with an entry for each. `now["eta"]` is a state."""

    t: float
    drift: Array  # ‖x̂_i − x_i‖², of what it last sent from what it would send now
    disagreement: Array  # Σ_j a_ij‖x̂_i − x̂_j‖²
    degree: Array
    silence: Array  # the time since its last message
    elapsed: float = 0.0  # since the last decision; the first follows everyone's first message
    approach: Array | float = 0.0  # (x̂_i − x_i)·(Lx̂)_i: positive after a move towards neighbours
    state: Mapping[str, Array] = field(default_factory=dict)  # the trigger's own

    def __getitem__(self, name: str) -> Array:
        return self.state[name]

    @property
    def just_sent(self) -> Array:
        """Which agents sent at the last decision."""
        return self.silence * _ON_TIME <= self.elapsed

    def rested(self, gap: float | None) -> Array:
        """Which agents have been silent for at least `gap`."""
        return self.silence >= (gap or 0.0) * _ON_TIME


def _moment(channel: Channel, values: Array, t: float, weights: Array | None) -> Moment:
    state, links = channel.state, channel.links
    degree = links.degree if weights is None else links.collect(weights)
    drift = row_squares(state.sent - values)
    pull = links.laplacian(channel.differences()[:, : channel.size], weights)
    approach = ((state.sent - values)[:, : channel.size] * pull).sum(axis=1)
    silence, elapsed = t - state.sent_at, t - state.decided_at
    return Moment(t, drift, channel.disagreement(weights), degree, silence, elapsed, approach)


class Trigger:
    """A rule for when agents send. Subclass it as a frozen dataclass, and write `fires`.

    A rule is asked at every tick. `share` of the longest stable period is the default tick.
    A rule with variables of its own also writes `initial_state` and `next_state`. The run holds
    those, so each run starts afresh, and a checkpoint saves them.
    """

    name: ClassVar[str] = "custom"
    share: ClassVar[float] = 0.25  # fine enough that an event is seldom a whole period late

    def tuned(self, setting: Calibration) -> "Trigger":
        """This trigger with its defaults filled in."""
        return self

    def tick(self, default: float, step: float | None) -> float:
        """The time between two decisions, given the user's integration step if there is one."""
        return step or default

    def initial_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        """The rule's own variables at the first message: a number, or a row for each agent."""
        return {}

    def next_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        """The variables that have changed over `now.elapsed`. `fires` then sees the new values."""
        return {}

    def fires(self, now: Moment) -> Array:
        """Which agents send now."""
        raise InputError(f"{type(self).__name__} is a trigger, so it needs a method fires(now).")

    def decide(self, now: Moment, state: TriggerState | None) -> tuple[Array, TriggerState]:
        """Return who sends now, and the state for the next decision. The first is given None."""
        count = len(now.drift)
        if state is None:
            zeros = np.zeros(count)
            first = Moment(now.t - now.elapsed, zeros, now.disagreement, now.degree, zeros)
            state = self._by_agent(self.initial_state(first), count)
        state = state | self._by_agent(self.next_state(replace(now, state=state)), count)
        return np.broadcast_to(self.fires(replace(now, state=state)), count).astype(bool), state

    def _by_agent(self, variables: Mapping[str, ArrayLike], count: int) -> TriggerState:
        """Copy the variables into arrays with a row for each agent."""
        state = {}
        for name, value in variables.items():
            state[name] = np.array(value) if np.ndim(value) else np.full(count, value)
            if len(state[name]) != count or state[name].dtype.kind not in "biuf":
                raise InputError(
                    f'The state "{name}" of {type(self).__name__} must be a number, or an array of '
                    "numbers with a row for each agent, as now.drift has."
                )
        return state

    def senders(
        self, channel: Channel, values: Array, t: float, weights: Array | None
    ) -> Rounds[Array]:
        """Which agents send now. Override it only for a rule that needs a round."""
        yield from ()
        state = channel.state
        who, state.trigger = self.decide(_moment(channel, values, t, weights), state.trigger)
        state.decided_at = t
        return who

    def _check(self, *names: str, zero: bool = False) -> None:
        for name in names:
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name), zero=zero)


@dataclass(frozen=True)
class Periodic(Trigger):
    """Everyone sends every `period`; by default, 0.6 of the longest that the spectrum allows."""

    period: float | None = None

    name = "periodic"
    share = 0.6  # the limit is for equal curvatures, and unequal ones move it

    def __post_init__(self) -> None:
        self._check("period")

    def tick(self, default: float, step: float | None) -> float:
        return self.period or default

    def fires(self, now: Moment) -> Array:
        return now.rested(self.period)

    def senders(
        self, channel: Channel, values: Array, t: float, weights: Array | None
    ) -> Rounds[Array]:
        """Everyone: in a synchronized run, a tick is a period."""
        yield from ()
        return np.ones(len(values), bool)


@dataclass(frozen=True)
class Centralized(Trigger):
    """Everyone sends once ‖Π(x̂ − x)‖² > κ‖Πx‖², but never sooner than τ after the last time.

    Π removes the network's mean. κ and τ default to (10) and (7) of Kia, Cortés and Martínez. Those
    exist for the PI flow with strongly convex costs on an undirected graph; elsewhere κ is 0.01
    and τ is one tick.
    """

    kappa: float | None = None
    tau: float | None = None

    name = "centralized"

    def __post_init__(self) -> None:
        self._check("kappa", "tau")

    def tuned(self, setting: Calibration) -> Trigger:
        kappa, tau = setting.guarantee or (_FALLBACK_KAPPA, None)
        return Centralized(self.kappa or kappa, self.tau or tau)

    def senders(
        self, channel: Channel, values: Array, t: float, weights: Array | None
    ) -> Rounds[Array]:
        team, state = channel.team, channel.state
        if (t - state.sent_at < (self.tau or 0.0) * _ON_TIME).any():
            return np.zeros(len(values), bool)
        # ‖Πu‖² = Σ‖u_i‖² − ‖Σu_i‖²/N keeps its digits only if u is nearly centred already.
        drift, x = state.sent - values, values[:, : channel.size] - state.centre
        totals = [team.later_sum(rows) for rows in (drift, x)]
        squares = yield from team.sum(np.column_stack([row_squares(drift), row_squares(x)]))
        state.centre = state.centre + totals[1].value / team.count
        stale, disagreement = squares - [
            dot(total.value, total.value) / team.count for total in totals
        ]
        return np.full(len(values), stale > (self.kappa or 0.0) * disagreement or disagreement <= 0)


@dataclass(frozen=True)
class Local(Trigger):
    """Agent i sends when 4·deg_i·‖x̂_i − x_i‖² > σ·Σ_j a_ij‖x̂_i − x̂_j‖² + ε(t)².

    It waits at least `gap` between its messages; by default one tick.

    Without the user's `epsilon`, each agent sets ε² to a fading average of its own disagreement
    with its neighbours, which has the data's units and vanishes as they agree. It also keeps the
    whole threshold under a ceiling that decays exponentially, so stale values cannot sustain an
    oscillation and the limit is exact. Both follow `rate`, by default that of the slowest mode.
    """

    sigma: float = 0.1
    epsilon: Callable[[float], float] | None = None
    gap: float | None = None
    rate: float | None = None

    name = "local"

    def __post_init__(self) -> None:
        self._check("sigma", zero=True)
        self._check("gap", "rate")
        if self.epsilon is not None and not callable(self.epsilon):
            raise InputError("epsilon must be a function of time that falls to zero.")

    def tuned(self, setting: Calibration) -> Trigger:
        return replace(self, rate=self.rate or setting.rate or None)

    def tick(self, default: float, step: float | None) -> float:
        return step or min(default, self.gap or default)

    def initial_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        return {"memory": 0.0, "ceiling": 0.0}

    def next_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        if self.epsilon is not None:
            return {}
        rate = self.rate or np.inf
        kept = np.exp(-_FADING * rate * now.elapsed)
        memory = kept * now["memory"] + (1 - kept) * now.disagreement
        threshold = self.sigma * now.disagreement + memory
        return {"memory": memory, "ceiling": _ceiling(now, threshold, rate, _SINKING)}

    def fires(self, now: Moment) -> Array:
        threshold = self.sigma * now.disagreement
        if self.epsilon is None:
            threshold = np.minimum(threshold + now["memory"], now["ceiling"])
        else:
            threshold = threshold + self.epsilon(now.t) ** 2
        return (4 * now.degree * now.drift > threshold) & now.rested(self.gap)

    def senders(
        self, channel: Channel, values: Array, t: float, weights: Array | None
    ) -> Rounds[Array]:
        state = channel.state
        if state.trigger is None and state.decided_at:  # a checkpoint of format 1 or 2
            state.trigger = {"memory": state.memory, "ceiling": state.ceiling + 0 * state.memory}
        return (yield from super().senders(channel, values, t, weights))


@dataclass(frozen=True)
class Dynamic(Trigger):
    """Agent i saves up what it may drift in a variable η_i, and sends when that runs out.

    With the disagreement D = Σ_j a_ij‖x̂_i − x̂_j‖² and the expense E = 4·deg_i·‖x̂_i − x_i‖²,

        η̇ = −decay·η + income·D − E,    and it sends when θ·(E − σD) > η.

    Given `initial`, which is η(0), that is the whole rule, and the income is σ: Girard, "Dynamic
    triggering mechanisms for event-triggered control", as Yi, Liu, Dimarogonas and Johansson
    distribute it in "Dynamic event-triggered and self-triggered control for multi-agent systems".

    Without it no number has the data's units. η starts at zero, and the income is 6. E also counts
    the direction of the drift, and stays under a ceiling as in `Local`, so the limit is exact. θ,
    `decay` and the ceiling follow `rate`, by default that of the slowest mode.
    """

    sigma: float = 0.9
    theta: float | None = None
    decay: float | None = None
    initial: float | None = None
    income: float | None = None
    gap: float | None = None
    rate: float | None = None

    name = "dynamic"
    share = 0.4  # a finer tick takes more rounds, and saves no messages

    def __post_init__(self) -> None:
        self._check("sigma", "initial", zero=True)
        self._check("theta", "decay", "income", "gap", "rate")

    def tuned(self, setting: Calibration) -> Trigger:
        rate = self.rate or setting.rate or 1.0
        theta, decay = self.theta or 1 / (_RESPONSE * rate), self.decay or _LEAKING * rate
        # Adaptive weights would grow for ever on the disagreement that a high income sustains.
        frugal = self.initial is not None or setting.adapts
        income = self.income or (self.sigma if frugal else _INCOME)
        return replace(self, theta=theta, decay=decay, income=income, rate=rate)

    def tick(self, default: float, step: float | None) -> float:
        return step or min(default, self.gap or default)

    def initial_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        return {"eta": float(self.initial or 0), "ceiling": 0.0}

    def _expense(self, now: Moment) -> Array:
        expense = 4 * now.degree * now.drift
        if self.initial is not None:
            return expense
        return expense + np.where(np.greater(now.approach, 0), _TOWARDS, _AWAY) * now.approach

    def _threshold(self, now: Moment, eta: Array) -> Array:
        assert self.theta is not None, "it has been tuned"
        return self.sigma * now.disagreement + eta / self.theta

    def next_state(self, now: Moment) -> Mapping[str, ArrayLike]:
        assert self.decay and self.rate and self.income is not None, "it has been tuned"
        income = self.income * now.disagreement
        # An agent pays at most its threshold: in continuous time, it would have sent there.
        paid = np.minimum(self._expense(now), self._threshold(now, now["eta"]))
        kept = np.exp(-self.decay * now.elapsed)
        eta = np.maximum(kept * now["eta"] + (1 - kept) * (income - paid) / self.decay, 0)
        ceiling = _ceiling(now, self._threshold(now, eta), self.rate, _DYNAMIC_SINKING)
        return {"eta": eta, "ceiling": ceiling}

    def fires(self, now: Moment) -> Array:
        threshold = self._threshold(now, now["eta"])
        if self.initial is None:
            threshold = np.minimum(threshold, now["ceiling"])
        return (self._expense(now) > threshold) & now.rested(self.gap)


def _ceiling(now: Moment, threshold: Array, rate: float, sinking: float) -> Array:
    """The highest threshold of the first transient, decaying at `sinking` times the rate."""
    ceiling = now["ceiling"] * np.exp(-sinking * rate * now.elapsed)
    return np.maximum(ceiling, threshold) if rate * (now.t - now.elapsed) < 1 else ceiling


TRIGGERS: dict[str, type[Trigger]] = {
    kind.name: kind for kind in (Periodic, Centralized, Local, Dynamic)
}
