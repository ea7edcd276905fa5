"""Seeded random faults of actors, nodes and drivers: no wrong answer, no hang, no process left."""

import argparse
import contextlib
import json
import random
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
import psutil

from tests.runtime.processes import Cluster, start, wait_until

WORKERS = 3  # nodes beside the head, which has no CPU
FAULTS = {"actor": 10, "driver": 2, "kill_node": 2, "drain": 3, "freeze": 2}  # and their odds
AT_ONCE = 3  # in one run; a fourth death without progress would rightly end it
RING = 'network = { graph = "ring", agents = 3 }\n'
COSTS = RING + 'costs = [{ expression = "(x - i)^2 + exp(x)", repeat = 3 }]\nmethod = "pi"\n'
DATA = 'network.agents = 3\n[data]\nfiles = "data.csv"\ntarget = "y"\n'
WORKLOADS = {
    "flow": COSTS + "integrator.step = 0.01",
    "trigger": COSTS + 'trigger = "local"\nlinks.loss = 0.1\nintegrator.step = 0.01',
    "lstsq": DATA + 'errors = "cluster:firm"',
    "glm": DATA + 'problem = "logistic"\ndrop = ["firm"]',
    "svm": DATA + 'problem = "svm"\ndrop = ["firm"]',
}


def write_data(path):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(60_000, 20))
    y = (X[:, :3] + generator.normal(size=(len(X), 3))).argmax(axis=1)
    firm = generator.integers(500, size=len(X))
    header = ",".join([*(f"x{k}" for k in range(20)), "firm", "y"])
    np.savetxt(path, np.column_stack([X, firm, y]), "%.6g", ",", header=header, comments="")


def numbers_in(tree):
    if isinstance(tree, dict | list):
        branches = tree.values() if isinstance(tree, dict) else tree
        return [number for branch in branches for number in numbers_in(branch)]
    return [] if tree is None else [tree]


def answer(process):
    out, err = process.communicate(timeout=300)  # a hang ends the script here
    assert process.returncode == 0, err
    result = json.loads(out)
    values = numbers_in([result.get(key) for key in ("x", "coef", "standard_errors")])
    return np.array(values), result


class Chaos:
    def __init__(self, cluster, seed):
        self.cluster = cluster
        self.chance = random.Random(seed)
        self.sound = list(range(1, WORKERS + 1))
        self.struck = []  # nodes that are drained or frozen, and are ended after the run
        self.slowest_escape = 0.0

    def run(self, *words):
        return start("-m", "rayopt", *words, "--cluster", self.cluster.address, "--json")

    def _actors(self):
        found = (actor for node in self.sound for actor in self.cluster.actors(node))
        return sorted(found, key=lambda actor: actor.pid)

    def _strike_node(self, fault, process):
        busy = [node for node in self.sound if self.cluster.actors(node)]
        if not busy or len(self.sound) < 2:
            return False
        self.sound.remove(node := self.chance.choice(busy))
        self.struck.append(node)
        before, began = set(self._actors()), time.monotonic()
        getattr(self.cluster, fault)(node)
        if fault == "freeze":
            wait_until(lambda: set(self._actors()) - before or process.poll() is not None, 120)
            self.slowest_escape = max(self.slowest_escape, time.monotonic() - began)
        return True

    def disturbed(self, workload, out, duration, most):
        """One run with up to `most` faults, some during a recovery: its answer, and the faults."""
        process, hits, gone = self.run("run", workload, "--out", out), [], set()
        for _ in range(most):
            (fault,) = self.chance.choices(list(FAULTS), list(FAULTS.values()))
            wait_until(lambda p=process, g=gone: set(self._actors()) - g or p.poll() is not None)
            time.sleep(self.chance.uniform(0, duration / 3))
            actors = [actor for actor in self._actors() if actor not in gone]
            if not actors or (out / "run.json").exists():
                break  # the run is over
            if fault == "driver":
                process.kill()
                process.communicate()
                gone = gone | set(actors)
                process = self.run("resume", out)
            elif fault == "actor" or not self._strike_node(fault, process):
                fault = "actor"
                with contextlib.suppress(psutil.Error):
                    self.chance.choice(actors).kill()
            hits.append(fault)
        return answer(process)[0], hits

    def mend(self):
        while self.struck:
            self.cluster.kill_node(self.struck.pop())
            self.sound.append(self.cluster.add_node())
        wait_until(lambda: not self.cluster.actors())


def main():
    parser = argparse.ArgumentParser("scripts/chaos", description=__doc__)
    parser.add_argument("--faults", "--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    faults, expected, worst = Counter(), {}, 0.0
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        write_data(Path(name, "data.csv"))
        chaos = Chaos(Cluster(WORKERS + 1, "--head-cpus", 0), arguments.seed)
        stack.callback(chaos.cluster.stop)  # which checks that it has left nothing
        stack.callback(lambda: [chaos.cluster.kill_node(node) for node in chaos.struck])
        for run in count():
            if faults.total() == arguments.faults:
                break
            kind = chaos.chance.choice(list(WORKLOADS))
            (workload := Path(name, f"{kind}.toml")).write_text(WORKLOADS[kind])
            if kind not in expected:
                x, result = answer(chaos.run("run", workload))
                expected[kind] = x, result["seconds"]["load"] + result["seconds"]["solve"] + 2
                chaos.mend()
            most = min(AT_ONCE, arguments.faults - faults.total())
            x, hits = chaos.disturbed(workload, Path(name, str(run)), expected[kind][1], most)
            error = np.linalg.norm(x - expected[kind][0]) / np.linalg.norm(x)
            assert error <= 1e-10, f"{kind} was off by {error:.1e} after {hits}"
            chaos.mend()
            faults.update(hits)
            worst = max(worst, error)
            print(f"{faults.total():3} {kind:8} {' '.join(hits):28} {error:.0e} apart", flush=True)
    print(f"{dict(faults)}: no hang, no process left, largest difference {worst:.0e}")
    print(f"A frozen node was left within {chaos.slowest_escape:.0f} s")


if __name__ == "__main__":
    main()
