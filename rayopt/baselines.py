"""The discrete-time baselines, under the name that users import."""

from rayopt.methods.baselines import (
    COLD,
    EXTRA,
    NIDS,
    OPAPC,
    PGEXTRA,
    Baseline,
    DecentralizedADMM,
    ExactDiffusion,
    GradientDescent,
    GradientTracking,
    MatrixADMM,
    Neighbours,
    PushPull,
)

__all__ = [
    "COLD",
    "EXTRA",
    "NIDS",
    "OPAPC",
    "PGEXTRA",
    "Baseline",
    "DecentralizedADMM",
    "ExactDiffusion",
    "GradientDescent",
    "GradientTracking",
    "MatrixADMM",
    "Neighbours",
    "PushPull",
]
