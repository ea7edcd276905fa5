"""How agents talk. Every algorithm is a generator that yields once per round.

Each worker runs the same generator on the agents that it hosts, its `Team`. A `Hub` turns the
workers' requests into replies. Nothing here knows about Ray.
"""

from rayopt.rounds.hub import Hub
from rayopt.rounds.messages import Pause, Reply, Request, Rounds
from rayopt.rounds.team import OutOfRounds, Pending, Team
from rayopt.rounds.wiring import Links, Partition

__all__ = [
    "Hub",
    "Links",
    "OutOfRounds",
    "Partition",
    "Pause",
    "Pending",
    "Reply",
    "Request",
    "Rounds",
    "Team",
]
