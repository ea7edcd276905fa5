"""The agents' steps and letters, with the test in the place of the clock and the post."""

import numpy as np
import pytest

from rayopt import flows, triggers
from rayopt.methods.block import CostBlock
from rayopt.methods.integrating.flowing import FlowPlan, Messaging
from rayopt.methods.live.broadcasts import Broadcasts
from rayopt.methods.live.pace import Timing, seconds_per_tick
from rayopt.methods.live.scheme import Live
from rayopt.networks import Spectrum
from rayopt.networks.build import network_for
from rayopt.networks.faults import LinkFaults
from rayopt.networks.spectrum import laplacian_of
from rayopt.runtime.post import Letter
from tests.live.support import teams_on
from tests.support import distance, quadratics, solve

AGENTS = 6
COSTS, OPTIMUM = quadratics(AGENTS, 2)
RING = network_for("ring", AGENTS, 0).adjacency
PI = flows.ProportionalIntegral()


def begun(flow, trigger, workers, **plan):
    """A `Live` for each worker, which has heard its neighbours' first letters."""
    teams, together = teams_on(RING, workers)
    plan = FlowPlan(flow, (Spectrum.of(laplacian_of(RING)),), **plan)
    messaging = Messaging(trigger, LinkFaults(), 0, False)
    everyone = []
    for team in teams:
        block = CostBlock([COSTS[i] for i in team.ids], team.names)
        everyone.append(Live(plan, team, block, np.zeros((len(team), 2)), messaging))
    together(agents.setup() for agents in everyone)
    for agents in everyone:
        agents.begin()
    for k, agents in enumerate(everyone):
        for other in agents.team.links[0].exports:
            everyone[other].hear([Letter(k, True, agents.whole(other), 0.0)])
    return everyone, together


def state(everyone, name="x"):
    return np.vstack([agents.state.y[name] for agents in everyone])


def step_promptly(everyone, ticks):
    """Step each worker in turn, with letters that arrive at once. Returns who sent at each tick."""
    sent = []
    for _ in range(ticks):
        sent.append([])
        for k, agents in enumerate(everyone):
            who, letters = agents.advance(agents.ticks + 1, 1)
            sent[-1] += who.tolist()
            for other, content in letters.items():
                everyone[other].hear([Letter(k, False, content, 0.0)])
    return np.array(sent)


@pytest.mark.parametrize("workers", [1, 2, AGENTS])
def test_with_prompt_letters_the_steps_are_those_of_a_plain_recursion(workers):
    everyone, _ = begun(PI, triggers.Periodic(0.1), workers, integrator="euler", step=0.1)
    step_promptly(everyone, 30)
    L, x, v = laplacian_of(RING).toarray(), np.zeros((AGENTS, 2)), np.zeros((AGENTS, 2))
    for _ in range(30):
        gradient = np.array([cost.H @ row + cost.c for cost, row in zip(COSTS, x, strict=True)])
        x, v = x - 0.1 * (gradient + L @ x + v), v + 0.1 * L @ x
    assert np.abs(state(everyone) - x).max() < 1e-8
    assert np.abs(state(everyone, "v") - v).max() < 1e-8


@pytest.mark.parametrize("trigger", [triggers.Local(), triggers.Dynamic()], ids=lambda t: t.name)
def test_with_prompt_letters_the_events_are_those_of_a_synchronized_run(trigger):
    everyone, _ = begun(PI, trigger, 3, integrator="euler", step=0.1)
    ticks, senders = step_promptly(everyone, 59).nonzero()
    result = solve(COSTS, "ring", flow=PI, trigger=trigger, integrator="euler", step=0.1, until=6)
    later = result.events[result.events.time > 0]
    assert 20 < len(later) < 59 * AGENTS / 2
    assert (ticks + 1).tolist() == (10 * later.time).round().tolist()
    assert senders.tolist() == later.sender.tolist()


@pytest.mark.parametrize("flow", [PI, flows.SaddlePoint()], ids=lambda flow: flow.name)
def test_the_limit_is_exact_through_skipped_letters_missed_ticks_and_clocks_apart(flow):
    everyone, _ = begun(flow, triggers.Local(), 3, integrator="implicit")
    random, owed = np.random.default_rng(0), set()
    offsets = [0, 2, 1]  # ticks that each clock is behind, for good
    for now in range(3, 1700):
        for k, agents in enumerate(everyone):
            if random.random() < 0.2 or (k == 1 and 100 < now < 200):
                continue
            letters = agents.advance(now - offsets[k], 1)[1]
            for other in agents.team.links[0].exports:
                if random.random() < 0.3:
                    owed |= {(k, other)} if other in letters else set()
                elif (k, other) in owed:
                    owed.remove((k, other))
                    everyone[other].hear([Letter(k, True, agents.whole(other), 0.0)])
                elif other in letters:
                    everyone[other].hear([Letter(k, False, letters[other], 0.0)])
    assert distance(state(everyone), OPTIMUM) < 1e-11


def test_no_digit_is_lost_however_long_the_integrals_have_run():
    everyone, _ = begun(PI, triggers.Periodic(), 2)
    step_promptly(everyone, 300)
    for agents in everyone:
        agents.advance(agents.ticks + 10**5, 1)  # the integrals are now 3e4 times x
    for k, agents in enumerate(everyone):
        everyone[1 - k].hear([Letter(k, True, agents.whole(1 - k), 0.0)])
    step_promptly(everyone, 100)
    assert distance(state(everyone), OPTIMUM) < 1e-14


def test_states_that_were_saved_at_different_moments_lead_to_the_optimum():
    everyone, together = begun(PI, triggers.Periodic(), 2)
    saved = []
    for agents in everyone:
        step_promptly(everyone, 3)
        saved.append(agents.saved())
    for agents, kept in zip(everyone, saved, strict=True):
        agents.load(kept, 50)
    assert np.abs(state(everyone, "v").sum(axis=0)).max() > 1e-3
    together(agents.rebalance() for agents in everyone)
    for agents in everyone:
        agents.begin()
    for k, agents in enumerate(everyone):
        everyone[1 - k].hear([Letter(k, True, agents.whole(1 - k), 0.0)])
    step_promptly(everyone, 300)
    assert distance(state(everyone), OPTIMUM) < 1e-12


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_both_ends_of_a_link_hold_the_same_bits_in_any_units(unit):
    teams, _ = teams_on(RING, 2)
    sender, receiver = (Broadcasts(team.links[0], np.zeros((3, 4)), 2) for team in teams)
    random = np.random.default_rng(0)
    for tick in range(1, 20):
        values, who = unit * random.normal(size=(3, 4)), random.random(3) < 0.6
        for content in sender.send(who, values, tick, tick / 7).values():
            receiver.take(Letter(0, False, content, 0.0))
        assert np.abs(sender.values[:3] - values)[who].max(initial=0) < 1e-6 * unit
    by_changes = receiver.integrals(teams[1].links[0].differences(receiver.values), 5.0)
    receiver.take(Letter(0, True, sender.whole(1, 20), 0.0))
    by_whole = receiver.integrals(teams[1].links[0].differences(receiver.values), 5.0)
    assert by_whole.any() and (by_changes == by_whole).all()


def test_a_tick_leaves_time_for_the_machine_the_usual_step_and_the_slowest_worker():
    quick = Timing("a", load=0.0005, usual=0.001, late=0.002)
    assert seconds_per_tick([quick] * 9, 1.5) == pytest.approx(0.005)
    apart = [quick._replace(machine=str(k)) for k in range(9)]
    assert seconds_per_tick(apart, 1.5) == pytest.approx(0.0011)
    slow = Timing("b", load=0.0005, usual=0.01, late=0.01)
    assert seconds_per_tick([*apart, slow], 1.5) == pytest.approx(0.004)
    assert seconds_per_tick([*apart, slow], 0.0) == pytest.approx(0.01)
