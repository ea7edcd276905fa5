"""Seeded live runs with random faults: no wrong answer, no hang, no process left."""

import argparse
import contextlib
import os
import random
import signal
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import psutil

import rayopt
from rayopt import costs, flows
from rayopt.methods.options import SolverOptions
from rayopt.results.folder import run_folder
from rayopt.runtime import session
from rayopt.runtime.hooks import hooked
from rayopt.runtime.options import ClusterOptions
from rayopt.solve import program_for_costs
from tests.live.support import freeze, process_of, watched
from tests.runtime.processes import Cluster, alive, start, wait_until
from tests.support import distance, quadratics

NODES = 2  # beside the head, which has no CPU
FAULTS = {"slow": 12, "frozen": 12, "killed": 5, "interrupted": 3, "drained": 2}  # and their odds
TOL = 1e-8
HUNG = 300  # seconds
UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)])
# Each graph, with flows that fit it. A name has its gains chosen, and an object keeps its own.
SETTINGS = [
    ("ring", flows.ProportionalIntegral()),
    ("ring", "proportional-integral"),
    ("ring", "saddle-point"),
    ("star", "proportional-integral"),
    ("complete", flows.ZeroGradientSum()),
    ("directed-ring", "proportional-integral"),
    (UNBALANCED, "unbalanced"),
]


def problem(seed, curved):
    """Five costs and their optimum. `curved` adds Σ log cosh x to each."""
    agents, x = quadratics(5, 3, seed)
    if not curved:
        return agents, x
    bend = costs.Function(
        lambda x: np.logaddexp(x, -x).sum(), np.tanh, 3, lambda x: np.diag(1 - np.tanh(x) ** 2)
    )
    H, c = sum(cost.H for cost in agents), sum(cost.c for cost in agents)
    for _ in range(300):  # steps under a bound on the Hessian, which contract by 2/3 at least
        x = x - np.linalg.solve(H + 5 * np.eye(3), H @ x + c + 5 * np.tanh(x))
    return [cost + bend for cost in agents], x


class Faults:
    """One run's faults. `strike` carries out each at its round, or at the next look after it."""

    def __init__(self, chance, cluster, sound, folder):
        self.chance, self.cluster, self.sound, self.folder = chance, cluster, sound, folder
        kinds = chance.choices(list(FAULTS), list(FAULTS.values()), k=chance.randint(1, 3))
        self.slow = {chance.randrange(5): self._slowness() for _ in range(kinds.count("slow"))}
        others = dict.fromkeys(kind for kind in kinds if kind != "slow")
        self.due = sorted((chance.randint(10, 80), kind, chance.randrange(5)) for kind in others)
        self.done = ["slow"] * len(self.slow)
        self.timers, self.drained = [], []

    def _slowness(self):
        first, seconds = self.chance.randint(0, 60), self.chance.choice([0.003, 0.01, 0.05])
        last = first + round(0.6 / seconds)
        return lambda calls: seconds * (first <= calls < last)

    def watched(self, agents):
        slow = [self.slow.get(k, lambda _: 0.0) for k in range(len(agents))]
        return [watched(cost, self.folder, k, slow[k]) for k, cost in enumerate(agents)]

    def strike(self, progress):
        if not (self.due and progress.phase == "solving" and progress.rounds > self.due[0][0]):
            return
        _, kind, agent = self.due[0]
        process = process_of(self.folder, agent)
        nodes = [node for node in self.sound if process in self.cluster.actors(node)]
        if not (nodes and alive(process)):
            return
        del self.due[0]
        self.done.append(kind)
        if kind == "frozen":
            self.timers.append(freeze(process, self.chance.uniform(0.1, 2.0)))
        elif kind == "killed":
            process.kill()
        elif kind == "interrupted":
            signal.raise_signal(signal.SIGINT)
        else:
            self.sound.remove(nodes[0])
            self.drained.append(nodes[0])
            self.cluster.drain(nodes[0])

    def mend(self):
        for timer in self.timers:
            timer.join()
        for node in self.drained:
            self.cluster.kill_node(node)
            self.sound.append(self.cluster.add_node())


def disturbed(seed, cluster, sound, folder):
    """Make one run with its faults, and check it. Returns the faults, and its error."""
    chance = random.Random(seed)
    graph, method = chance.choice(SETTINGS)
    trigger = chance.choice(["local", "local", "dynamic", "periodic"])
    agents, optimum = problem(seed, curved=chance.random() < 0.3)
    faults = Faults(chance, cluster, sound, folder)
    named = isinstance(method, str)
    options = SolverOptions(method, trigger=trigger, live=True, tol=TOL, standardize=named)
    program = program_for_costs(faults.watched(agents), graph, options)
    lines, actors = chance.random() < 0.85, chance.choice([2, 3, 4])
    where = ClusterOptions(cluster.address, actors, direct_lines=lines, keep_actors=True)
    with hooked(each_round=faults.strike):
        try:
            result = program.run(where, run_folder(folder / "run", False, False))
        except KeyboardInterrupt:  # it came while the actors were starting again
            result = None
        if result is None or result.status == "interrupted":
            result = program.run(where, run_folder(folder / "run", True, False))
    faults.mend()
    error = distance(result.states, optimum)
    facts = result.details["live"]
    print(
        f"{seed:3} {result.method:21} {trigger:8} {'lines' if lines else 'calls'} "
        f"{' '.join(faults.done):25} {result.rounds:5} rounds, {facts['setbacks']} setbacks, "
        f"{result.seconds['solve']:4.1f} s, {error:.0e} off",
        flush=True,
    )
    assert result.converged and error <= TOL, result.message
    return faults.done, error


def hung(*_):
    raise AssertionError(f"A run has not ended after {HUNG} s.")


def main():
    parser = argparse.ArgumentParser("scripts/chaos --live", description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--load", type=int, default=os.cpu_count(), help="processes that spin")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rayopt.ConvergenceWarning)
    signal.signal(signal.SIGALRM, hung)
    # At Ray's usual priority, a worker would get a thirtieth of a core beside a spinning process.
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
    faults, worst, began = Counter(), 0.0, time.monotonic()
    with contextlib.ExitStack() as stack:
        for _ in range(arguments.load):
            stack.callback(start("-c", "while True: pass").kill)
        cluster, sound = Cluster(NODES + 1, "--head-cpus", 0), list(range(1, NODES + 1))
        stack.callback(cluster.stop)  # which checks that it has left nothing
        stack.callback(rayopt.shutdown)
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            signal.alarm(HUNG)
            with tempfile.TemporaryDirectory() as folder:
                done, error = disturbed(seed, cluster, sound, Path(folder))
            kept = session.connect(cluster.address).idle
            wait_until(lambda kept=kept: len(cluster.actors()) <= len(kept))
            faults.update(done)
            worst = max(worst, error)
        signal.alarm(0)
        rayopt.shutdown()
        wait_until(lambda: not cluster.actors())
    assert not [child for child in psutil.Process().children(recursive=True) if alive(child)]
    print(
        f"{arguments.runs} runs in {time.monotonic() - began:.0f} s, with {dict(faults)}: no hang, "
        f"no process left, largest error {worst:.1e}"
    )


if __name__ == "__main__":
    main()
