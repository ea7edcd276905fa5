"""Several workers in one process, and costs that misbehave on purpose."""

import numpy as np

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
