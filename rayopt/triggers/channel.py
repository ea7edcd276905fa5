"""Messages at discrete times: what each agent last sent, and what each link last delivered."""

from dataclasses import dataclass, field

import numpy as np

from rayopt.networks.faults import LinkFaults
from rayopt.numerics.arrays import Array, row_squares
from rayopt.runtime.rounds import Links, Rounds, Team
from rayopt.runtime.rounds.events import Sent

# On a lossy link an agent repeats itself after this many silent ticks: its last word may be lost.
_HEARTBEAT = 25
_ON_TIME = 1 - 1e-9  # ticks are added up in floating point, and may fall just short of a delay


@dataclass
class ChannelState:
    sent: Array  # per agent: its last message
    sent_at: Array  # per agent: the time of that message
    silence: Array  # ticks since each agent's last message
    total: Array  # per agent: the integral of the x that it has sent
    memory: Array  # per agent: the local trigger's, in checkpoints of format 1 and 2
    heard: Array  # per edge: the last message that arrived
    known: Array  # per edge: whether anything has arrived yet
    used: Array  # per edge: the integral of the x that the receiver has used
    graph: int = -1
    decided_at: float = 0.0  # when the trigger was last asked
    trigger: dict[str, Array] | None = None  # its own state; None until it is first asked
    ceiling: Array | float = 0.0  # as `memory`
    centre: Array | float = 0.0  # the centralized trigger's last mean of x
    ticks: int = 0
    down: Array | None = None  # per edge: whether it is losing messages
    # Each batch of messages under way: when it was sent, on which edges, and its rows.
    in_flight: list[tuple[float, Array, Array]] = field(default_factory=list)


class Channel:
    """Carries messages over links that may fail. The first `size` columns of a message are x.

    A flow that integrates Lx̂ keeps Σv = 0 only while both ends of a link use the same values. On
    faulty links, with `running_sums`, a message also carries the integral of all that its sender
    has sent. The receiver compares it with the integral of what it used, and `send` returns the
    difference, so any one message that arrives repairs all that went wrong before it.
    """

    def __init__(
        self,
        team: Team,
        values: Array,
        size: int,
        faults: LinkFaults,
        seed: int,
        *,
        vectors: int = 1,
        running_sums: bool = False,
        record: bool = False,
    ) -> None:
        self.team, self.size, self.faults, self.seed = team, size, faults, seed
        self.running_sums = running_sums and faults.one_sided
        self.vectors, self.record = vectors + self.running_sums, record
        self.awake = np.ones(len(values), bool)  # at the last tick
        count, empty = len(values), np.zeros(0)
        per_agent = np.zeros(count), np.zeros(count), np.zeros((count, size)), np.zeros(count)
        self.state = ChannelState(values, *per_agent, empty, empty, empty)

    @property
    def links(self) -> Links:
        return self.team.links[self.state.graph]

    def differences(self) -> Array:
        """x̂_i − x̂_j on every edge; zero until the edge has delivered something."""
        state = self.state
        return (state.sent.take(self.links.receivers, axis=0) - state.heard) * state.known[:, None]

    def disagreement(self, weights: Array | None = None) -> Array:
        """Σ_j a_ij‖x̂_i − x̂_j‖² for each agent."""
        links, gaps = self.links, row_squares(self.differences()[:, : self.size])
        return links.collect(gaps * (links.weights if weights is None else weights))

    def unless_asleep(self, new: Array, old: Array) -> Array:
        """The rows of `new` for the agents that are awake, and of `old` for the others."""
        return new if self.awake.all() else np.where(self.awake[:, None], new, old)

    def hold(self, duration: float) -> None:
        """Let time pass with the last messages in force, which adds to the running sums."""
        state = self.state
        if self.running_sums:
            sent = state.sent[:, : self.size]
            state.total = state.total + duration * sent
            assumed = sent[self.links.receivers] - self.differences()[:, : self.size]
            state.used = state.used + duration * assumed

    def rescale_sums(self, factor: float, t: float) -> None:
        """Multiply every integral up to time t by `factor`, as when the integral's gain changes.

        Messages under way were written in the old units, and are converted too. A real receiver
        could do that on arrival, since every agent knows of the change.
        """
        state, size = self.state, self.size
        if not self.running_sums:
            return
        state.total = factor * state.total
        state.used = factor * state.used
        converted = []
        for sent_at, edges, rows in state.in_flight:
            since = (t - sent_at) * rows[:, :size]
            total = factor * (rows[:, -size:] + since) - since
            converted.append((sent_at, edges, np.hstack([rows[:, :-size], total])))
        state.in_flight = converted

    def _rewire(self, graph: int, width: int) -> None:
        state, edges = self.state, len(self.team.links[graph].edges)
        state.graph, state.known = graph, np.zeros(edges, bool)
        state.down = None
        state.heard, state.used = np.zeros((edges, width)), np.zeros((edges, self.size))

    def send(self, values: Array, who: Array, t: float, graph: int = 0) -> Rounds[Array]:
        """Send the rows of `who`, or all rows on a new graph. Return the excess in ∫Lx̂."""
        state, team = self.state, self.team
        if graph != state.graph:
            self._rewire(graph, values.shape[1])
            who = np.ones(len(values), bool)
        elif self.faults.missing:
            if self.faults.sleep:
                self.awake = self.faults.awake(self.seed, state.ticks, team.ids)
            who = (who | (state.silence >= _HEARTBEAT)) & self.awake
        values = self.faults.quantize(values)
        rows = np.hstack([values, state.total]) if self.running_sums else values
        table, fresh = yield from team.exchange(rows, graph, self.vectors, who)
        assert fresh is not None
        if who.any():
            team.report(Sent(t, team.ids[who], values[who] if self.record else None))
        links = self.links
        state.down = self.faults.down(self.seed, state.ticks, links.edges, state.down)
        edges = np.flatnonzero(fresh[links.senders] & ~state.down & self.awake[links.receivers])
        rows = table[links.senders[edges]]
        rows = self.faults.disturb(rows, self.seed, state.ticks, links.edges[edges])
        state.in_flight = [*state.in_flight, (t, edges, rows)]
        state.sent = np.where(who[:, None], values, state.sent)
        state.sent_at = np.where(who, t, state.sent_at)
        state.silence = np.where(who, 0, state.silence + 1)
        state.ticks += 1
        return self._deliver(t)

    def _deliver(self, t: float) -> Array:
        state, links, size = self.state, self.links, self.size
        owed = np.zeros_like(state.used)
        while state.in_flight and t - state.in_flight[0][0] >= self.faults.delay * _ON_TIME:
            sent_at, edges, rows = state.in_flight.pop(0)
            state.heard[edges], state.known[edges] = rows[:, : state.heard.shape[1]], True
            if self.running_sums:
                integral = rows[:, -size:] + (t - sent_at) * rows[:, :size]
                owed[edges] += integral - state.used[edges]
                state.used[edges] = integral
        return links.laplacian(owed)
