"""Several workers in one process, and costs that misbehave on purpose."""

import contextlib
import os
import threading
import time

import numpy as np
import psutil

from rayopt import costs
from rayopt.runtime.rounds import Hub, Partition, Team


def teams_on(adjacency, workers):
    """A team for each worker, and a function that runs one generator of each to its end."""
    count = adjacency.shape[0]
    partition = Partition(np.arange(count), np.arange(count) * workers // count)
    teams = []
    for k in range(workers):
        ids = partition.agents(k)
        links = [partition.links(adjacency, k)]
        teams.append(Team(ids, list(map(str, ids)), count, partition.spans(k), links))

    def together(routines):
        routines, hub, replies = list(routines), Hub(partition), [None] * workers
        while True:
            requests = []
            for routine, reply in zip(routines, replies, strict=True):
                try:
                    requests.append(routine.send(reply))
                except StopIteration:
                    continue
            if not requests:
                return
            replies = hub.answer(requests)

    return teams, together


def watched(cost, folder, name, slow=lambda calls: 0.0):
    """The cost as a function that writes down its process, and sleeps for `slow(calls)` seconds.

    Both happen only in the agent's own steps, which are all that `calls` counts.
    """
    path, calls = folder / f"{name}.pid", []

    def gradient(x):
        if threading.current_thread().name == "rayopt clock":
            if not calls:
                path.with_suffix(".new").write_text(str(os.getpid()))
                path.with_suffix(".new").replace(path)
            calls.append(None)
            time.sleep(slow(len(calls)))
        return cost.gradient(x)

    return costs.Function(cost.value, gradient, cost.size, cost.hessian)


def process_of(folder, name):
    """The process of a `watched` cost, once it has taken a step."""
    with contextlib.suppress(FileNotFoundError, psutil.Error):
        return psutil.Process(int((folder / f"{name}.pid").read_text()))
    return None


def freeze(process, seconds):
    """Stop a process, and return the timer that lets it go on."""

    def thaw():
        with contextlib.suppress(psutil.Error):
            process.resume()

    process.suspend()
    (timer := threading.Timer(seconds, thaw)).start()
    return timer
