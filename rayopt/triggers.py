"""Triggers, under the name that users import."""

from rayopt.dynamics.guarantees import guaranteed_period, guaranteed_threshold
from rayopt.dynamics.triggers import Centralized, Local, Moment, Periodic, Trigger

__all__ = [
    "Centralized",
    "Local",
    "Moment",
    "Periodic",
    "Trigger",
    "guaranteed_period",
    "guaranteed_threshold",
]
