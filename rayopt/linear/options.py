"""Every option of a fit, by group: the model, the columns, the network and the test data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

from rayopt.data.options import ReadOptions
from rayopt.errors import (
    InputError,
    if_left_to_others,
    require_count,
    require_positive,
)
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.losses import LOSSES, Loss, find_loss
from rayopt.methods.options import SolverOptions
from rayopt.runtime.declarations import filled, option, options_of
from rayopt.runtime.options import ClusterOptions

Strength: TypeAlias = float | Literal["auto"]  # of a penalty
PARAMETERISED = [loss for loss in LOSSES if loss().parameters]
ClassWeight = str | Mapping[Any, float] | None
# Other packages' names for the same errors.
_ERROR_NAMES = {"hc1": "robust", "hetero": "robust", "iid": "classical", "nonrobust": "classical"}
MOST_WITH_ERRORS = 5000  # coefficients; past this, their matrices cost more than the fit
MOST_UNASKED = 1500  # coefficients whose covariance (18 MB) is kept even if it was not asked for
_FOLDS = 5  # scikit-learn's default
_DEGREE = 3  # scikit-learn's default
_KERNEL_RIDGE = 1.0  # likewise; with none, a kernel would fit the noise
_MOST_LANDMARKS = 16_384  # their factor takes 2 GB
_MOST_FOLDS = 100  # each has a factor of its own


def _bounds(text: str) -> list[float]:
    try:
        low, high = (part.strip() for part in text.split(","))
        return [float(low) if low else -math.inf, float(high) if high else math.inf]
    except ValueError:
        raise InputError(f'--bounds takes LO,HI such as -1,1 or 0,inf, not "{text}".') from None


def _class_weight(text: str) -> ClassWeight:
    if text == "balanced":
        return text
    try:
        pairs = [pair.rsplit("=", 1) for pair in text.split(",")]
        return {label: float(weight) for label, weight in pairs}
    except ValueError:
        raise InputError(
            f'class_weight takes balanced, or pairs such as yes=3,no=1, not "{text}".'
        ) from None


class ErrorKind(NamedTuple):
    name: str
    columns: tuple[str, ...] = ()  # that name the clusters
    asked: bool = True

    @classmethod
    def of(cls, text: str | None) -> "ErrorKind":
        if text is None:
            return cls("classical", asked=False)
        text = _ERROR_NAMES.get(str(text).lower(), str(text))
        name, _, rest = text.partition(":")
        columns = tuple(dict.fromkeys(filter(None, map(str.strip, rest.split(",")))))
        if text in ("classical", "robust", "none") or (name == "cluster" and 0 < len(columns) < 3):
            return cls(name, columns)
        refusal = (
            f'errors must be classical, robust (HC1), cluster:A, cluster:A,B or none, not "{text}".'
        )
        raise InputError(f"{refusal} {if_left_to_others(text) or ''}".strip())

    def __str__(self) -> str:
        return f"cluster:{','.join(self.columns)}" if self.columns else self.name


def _penalty(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise InputError(f'A ridge, a lasso or C is a number or auto, not "{text}".') from None


def _has_siblings(loss: Loss) -> bool:
    return sum(other.kind == loss.kind for other in LOSSES) > 1


def _gamma(text: str) -> float | str:
    try:
        return text if text in ("scale", "auto") else float(text)
    except ValueError:
        raise InputError(f'gamma is a number, scale or auto, not "{text}".') from None


def _landmarks(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise InputError(f'landmarks is a count such as 1000, not "{text}".') from None


@dataclass(frozen=True, eq=False)
class KernelOptions:
    PANEL = "Kernel"
    TABLE = "data"

    kernel: str | None = option(
        None, "Fit a nonlinear model: exp(−γ‖x − x'‖²), or (γ·x·x' + coef0)^degree.", "rbf|poly"
    )
    gamma: float | str | None = option(
        None,
        "The kernel's γ: a number, scale (default: 1 over the columns' total variance) or auto.",
        "G",
        parse=_gamma,
        toml=float | str | None,
    )
    degree: int | None = option(None, "The polynomial's degree (default: 3).", "D")
    coef0: float | None = option(None, "The polynomial's constant (default: 1).", "R")
    # A count, or the points themselves as rows, in the data's units.
    landmarks: Any = option(
        None,
        "How many landmarks span the kernel (default: by the table's size, up to 3,500).",
        "M",
        parse=_landmarks,
        toml=int | list[list[float]] | None,
    )
    scale: bool = option(True, "Give the kernel the columns as they are, not standardised.")

    def __post_init__(self) -> None:
        if self.kernel not in (None, "linear", "rbf", "poly"):
            raise InputError(f'kernel is rbf, poly or linear, not "{self.kernel}".')
        for each in options_of(self):
            needs = ("poly",) if each.name in ("degree", "coef0") else ("rbf", "poly")
            given = each.name != "kernel" and getattr(self, each.name) is not each.default
            if given and self.kernel not in needs:
                raise InputError(f"{each.flag} needs --kernel {' or '.join(needs)}.")
        if not isinstance(self.gamma, str | None):
            require_positive("gamma", self.gamma)
        require_count("degree", self.power)
        require_positive("coef0", self.constant, zero=True)  # or it would be no kernel
        if self.landmarks is not None and not hasattr(self.landmarks, "__len__"):
            require_count("landmarks", self.landmarks)
            if self.landmarks > _MOST_LANDMARKS:
                raise InputError(
                    f"landmarks can be {_MOST_LANDMARKS:,} at most, as every agent holds a matrix "
                    "with a row and a column for each."
                )

    @property
    def power(self) -> int:
        return _DEGREE if self.degree is None else self.degree

    @property
    def constant(self) -> float:
        """coef0. At zero, a polynomial would have no terms of lower degree."""
        return 1.0 if self.coef0 is None else self.coef0


@dataclass(frozen=True)
class ModelOptions:
    PANEL = "Model"
    TABLE = "data"

    kind: str = "lstsq"
    ridge: Strength | None = option(
        None,
        "Add ½·R·‖w‖² to the objective; auto chooses R.",
        "R",
        parse=_penalty,
        toml=float | str | None,
        applies=lambda loss: not loss.is_svm,
    )
    lasso: Strength | None = option(
        None,
        "Add L·‖w‖₁ to the objective; auto chooses L.",
        "L",
        parse=_penalty,
        toml=float | str | None,
        applies=lambda loss: not loss.is_svm,
    )
    folds: int | None = option(
        None, "How many folds are held out in turn, for auto or probabilities (default: 5).", "K"
    )
    penalty_units: str | None = option(
        None,
        "Penalise w in the data's units (default), or standardised ones (default with auto).",
        "data|standard",
    )
    bounds: Any = option(
        None,
        "Keep every coefficient within these; leave a side empty to open it.",
        "LO,HI",
        parse=_bounds,
        toml=list[Any] | None,
        applies=lambda loss: not loss.is_svm,
    )
    C: Strength | None = option(
        None,
        "The price of the loss (default: 1); auto chooses it.",
        "C",
        flag="-C",
        parse=_penalty,
        toml=float | str | None,
        applies=lambda loss: loss.is_svm,
    )
    loss: str | None = option(
        None,
        "For an SVM, hinge (default) or squared-hinge; for a logistic model, shares.",
        "LOSS",
        applies=_has_siblings,
    )
    class_weight: ClassWeight = option(
        None,
        "balanced, or LABEL=WEIGHT,LABEL=WEIGHT.",
        "WEIGHTS",
        parse=_class_weight,
        toml=dict[str, float] | str | None,
        applies=lambda loss: loss.classifies,
    )
    positive: object = option(
        None,
        "Of two classes, the one that a positive score predicts (default: the last).",
        "CLASS",
        parse=str,
        toml=str | bool | int | float | None,
        applies=lambda loss: loss.classifies,
    )
    probability: bool = option(
        False,
        "Give probabilities too, from a sigmoid that is fitted to held-out scores.",
        applies=lambda loss: loss.is_svm,
    )
    errors: str | None = option(
        None,
        "The standard errors: classical (default), robust (HC1), cluster:A, cluster:A,B or none.",
        "KIND",
        applies=lambda loss: loss.likelihood,
    )
    intercept: bool = option(True, "Fit no intercept.")
    absorbs: bool = False  # whether the columns have absorbed effects, which hold the intercept
    covariance: bool = True  # whether it is wanted beside the errors; it is d×d, for the driver
    parameters: Mapping[str, float] = field(default_factory=dict)  # the loss's own options
    kernel: KernelOptions | None = None

    def __post_init__(self) -> None:
        default = find_loss(self.kind)
        for each in options_of(self):
            if getattr(self, each.name) is not each.default and not each.applies(default):
                raise InputError(f'{each.name} does not apply to problem = "{self.kind}".')
        chosen = self.loss_function
        if not chosen.classifies and (self.positive, self.class_weight) != (None, None):
            raise InputError(f"{chosen.name} have no classes. Leave out positive and class_weight.")
        ErrorKind.of(self.errors)
        self._check_penalties()
        self._check_kernel()
        if self.C not in (None, "auto"):
            require_positive("C", self.C)
        pair = hasattr(self.bounds, "__len__") and len(self.bounds) == 2
        if self.bounds is not None and (isinstance(self.bounds, str) or not pair):
            raise InputError(f"bounds must be a pair (lower, upper), not {self.bounds!r}.")
        if isinstance(self.class_weight, Mapping):
            for label, weight in self.class_weight.items():
                require_positive(f"The weight of class {label}", weight, zero=True)
        elif self.class_weight not in (None, "balanced"):
            raise InputError(
                'class_weight must be "balanced" or a weight for each label, not '
                f"{self.class_weight!r}."
            )

    def _check_penalties(self) -> None:
        for name in ("ridge", "lasso"):
            if getattr(self, name) not in (None, "auto"):
                require_positive(name, getattr(self, name), zero=True)
        if self.ridge == self.lasso == "auto":
            raise InputError(
                "auto chooses one of the ridge and the lasso. Give the other a number."
            )
        if self.folds is not None:
            require_count("folds", self.folds, 2)
            if not self.folded or self.folds > _MOST_FOLDS:
                raise InputError(
                    f"folds, at most {_MOST_FOLDS}, needs a penalty or a C of auto, or an SVM's "
                    "probability."
                )
        if self.penalty_units not in (None, "data", "standard"):
            raise InputError(f'penalty_units is data or standard, not "{self.penalty_units}".')
        if self.tuned and self.bounds is not None:
            raise InputError(
                "A lasso, auto and standardised units do not go with bounds. "
                "Give the ridge as a number instead."
            )

    def _check_kernel(self) -> None:
        of_columns = {
            "a lasso": self.lasso,
            "bounds": self.bounds is not None,
            "absorbed effects": self.absorbs,
            "standard errors": self.errors not in (None, "none"),
            "a penalty in standard units": self.penalty_units == "standard",
        }
        for name, given in of_columns.items():
            if given and self.kernel:
                raise InputError(
                    f"A kernel model has no coefficient for each column, so it cannot have {name}. "
                    "Leave that out, or the kernel."
                )

    @property
    def automatic(self) -> bool:
        return "auto" in (self.ridge, self.lasso, self.C)

    @property
    def folded(self) -> bool:
        """Whether the rows are drawn into folds, for which they need their positions."""
        return self.automatic or bool(self.probability)

    @property
    def fold_count(self) -> int:
        return self.folds or _FOLDS

    @property
    def units(self) -> str:
        """The penalty's units: data or standard."""
        return self.penalty_units or ("standard" if self.automatic and not self.kernel else "data")

    @property
    def tuned(self) -> bool:
        """Whether the penalty is more than a given ridge in the data's units."""
        shrinks = self.ridge or self.loss_function.is_svm
        return bool(self.lasso or self.automatic or (shrinks and self.penalty_units == "standard"))

    @property
    def loss_function(self) -> Loss:
        return find_loss(self.kind, self.loss, **self.parameters)

    @property
    def most_in_covariance(self) -> int:
        """The most coefficients whose whole covariance is kept."""
        kind = ErrorKind.of(self.errors)
        if kind.name == "none" or self.kernel or self.tuned or self.ridge or not self.covariance:
            return 0
        return MOST_WITH_ERRORS if kind.asked else MOST_UNASKED


def model_options(kind: str, given: Mapping[str, object]) -> ModelOptions:
    """The model's options, and those that its loss declares, from the values given by name."""
    options = filled(ModelOptions, given, kind=kind)
    loss, kernel = options.loss_function, filled(KernelOptions, given)
    if kernel.kernel in ("rbf", "poly"):
        ridge = _KERNEL_RIDGE if options.ridge is None and not loss.is_svm else options.ridge
        errors = options.errors or ("none" if loss.likelihood else None)
        options = replace(options, kernel=kernel, ridge=ridge, errors=errors)
    for other in PARAMETERISED:
        for each in options_of(other):
            if given.get(each.name) is not None and not each.applies(loss):
                raise InputError(f"{each.name} does not apply to the {loss.name} loss.")
    return (
        replace(options, parameters=filled(type(loss), given).parameters)
        if type(loss) in PARAMETERISED
        else options
    )


@dataclass(frozen=True)
class NetworkOptions:
    PANEL = "Solving"
    TABLE = "network"

    agents: int | None = option(
        None, "How many agents (default: one per file, the graph's size, or one per CPU).", "N"
    )
    # What `rayopt.solve` takes as a network, a path, or a function of the number of agents.
    graph: Any = option(
        None,
        "ring, path, star, complete, grid, random, … or an edge-list file.",
        "GRAPH",
        parse=str,
        toml=str | None,
    )
    directed: bool = option(False, "Each edge goes one way, from its first agent to its second.")


@dataclass(frozen=True)
class TestOptions:
    PANEL = "Model"
    TABLE = "data"

    # Paths, or from Python a frame.
    test: Any = option(
        None,
        "Score the model on this held-out data.",
        "FILE",
        toml=list[str] | str | None,
        several=True,
    )


GROUPS = (
    ModelOptions,
    *PARAMETERISED,
    KernelOptions,
    TestOptions,
    ColumnOptions,
    NetworkOptions,
    SolverOptions,
    ClusterOptions,
    ReadOptions,
)
