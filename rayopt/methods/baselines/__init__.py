"""The discrete-time methods that researchers compare with, one file each."""

from rayopt.methods.baselines.admm import DecentralizedADMM
from rayopt.methods.baselines.base import Baseline
from rayopt.methods.baselines.cold import COLD
from rayopt.methods.baselines.dgd import GradientDescent
from rayopt.methods.baselines.exact_diffusion import ExactDiffusion
from rayopt.methods.baselines.extra import EXTRA
from rayopt.methods.baselines.matrix_admm import MatrixADMM
from rayopt.methods.baselines.neighbours import Neighbours
from rayopt.methods.baselines.nids import NIDS
from rayopt.methods.baselines.opapc import OPAPC
from rayopt.methods.baselines.pg_extra import PGEXTRA
from rayopt.methods.baselines.push_pull import PushPull
from rayopt.methods.baselines.tracking import GradientTracking

BASELINES: dict[str, type[Baseline]] = {
    method.name: method
    for method in (
        GradientDescent,
        GradientTracking,
        EXTRA,
        PGEXTRA,
        NIDS,
        ExactDiffusion,
        OPAPC,
        COLD,
        DecentralizedADMM,
        MatrixADMM,
        PushPull,
    )
}

__all__ = [
    "BASELINES",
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
