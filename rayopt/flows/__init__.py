"""The papers' continuous-time systems: one small file each, with its equations and conditions."""

from rayopt.flows.adaptive import AdaptivePrimalDual
from rayopt.flows.adaptive_svm import AdaptiveSVM
from rayopt.flows.base import Flow, Instant, Needs, Rates
from rayopt.flows.diminishing import DiminishingGradient
from rayopt.flows.penalized import PenalizedGradient
from rayopt.flows.proportional_integral import ProportionalIntegral
from rayopt.flows.saddle_point import SaddlePoint
from rayopt.flows.second_order import SecondOrder
from rayopt.flows.unbalanced import Unbalanced
from rayopt.flows.zero_gradient_sum import ZeroGradientSum

# The flows that work on any smooth costs, by the names that commands and workloads use.
FLOWS: dict[str, type[Flow]] = {
    flow.name: flow
    for flow in (
        ProportionalIntegral,
        SaddlePoint,
        Unbalanced,
        SecondOrder,
        AdaptivePrimalDual,
        PenalizedGradient,
        DiminishingGradient,
        ZeroGradientSum,
    )
}

__all__ = [
    "FLOWS",
    "AdaptivePrimalDual",
    "AdaptiveSVM",
    "DiminishingGradient",
    "Flow",
    "Instant",
    "Needs",
    "PenalizedGradient",
    "ProportionalIntegral",
    "Rates",
    "SaddlePoint",
    "SecondOrder",
    "Unbalanced",
    "ZeroGradientSum",
]
