"""Rules for when an agent sends, and the bounds under which they keep a flow exact."""

from rayopt.triggers.guarantees import guaranteed_period, guaranteed_threshold
from rayopt.triggers.rules import (
    Calibration,
    Centralized,
    Dynamic,
    Local,
    Moment,
    Periodic,
    Trigger,
)

__all__ = [
    "Calibration",
    "Centralized",
    "Dynamic",
    "Local",
    "Moment",
    "Periodic",
    "Trigger",
    "guaranteed_period",
    "guaranteed_threshold",
]
