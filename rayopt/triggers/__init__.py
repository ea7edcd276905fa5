"""Rules for when an agent sends, and the bounds under which they keep a flow exact."""

from rayopt.triggers.guarantees import guaranteed_period, guaranteed_threshold
from rayopt.triggers.rules import Centralized, Dynamic, Local, Moment, Periodic, Trigger

__all__ = [
    "Centralized",
    "Dynamic",
    "Local",
    "Moment",
    "Periodic",
    "Trigger",
    "guaranteed_period",
    "guaranteed_threshold",
]
