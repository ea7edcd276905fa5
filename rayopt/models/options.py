"""Which linear model to fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rayopt.errors import InputError, require_positive
from rayopt.losses import LOSSES, Loss, find_loss
from rayopt.options import option, options_of

ClassWeight = str | Mapping[Any, float] | None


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
        name, _, rest = str(text).partition(":")
        columns = tuple(dict.fromkeys(filter(None, map(str.strip, rest.split(",")))))
        if text in ("classical", "robust", "none") or (name == "cluster" and 0 < len(columns) < 3):
            return cls(name, columns)
        raise InputError(
            f'errors must be classical, robust, cluster:A, cluster:A,B or none, not "{text}".'
        )

    def __str__(self) -> str:
        return f"cluster:{','.join(self.columns)}" if self.columns else self.name


def _has_siblings(loss: Loss) -> bool:
    return sum(other.kind == loss.kind for other in LOSSES) > 1


@dataclass(frozen=True)
class ModelOptions:
    PANEL = "Model"
    TABLE = "data"

    kind: str = "lstsq"
    ridge: float | None = option(
        None, "Add ½·R·‖w‖² to the objective.", "R", applies=lambda loss: not loss.priced
    )
    bounds: Any = option(
        None,
        "Keep every coefficient within these; leave a side empty to open it.",
        "LO,HI",
        parse=_bounds,
        toml=list[Any] | None,
        applies=lambda loss: not loss.priced,
    )
    C: float | None = option(
        None,
        "The price of the loss (default: 1).",
        "C",
        flag="-C",
        applies=lambda loss: loss.priced,
    )
    loss: str | None = option(
        None, "For an SVM, hinge (default) or squared-hinge.", "LOSS", applies=_has_siblings
    )
    class_weight: ClassWeight = option(
        None,
        "balanced, or LABEL=WEIGHT,LABEL=WEIGHT.",
        "WEIGHTS",
        parse=_class_weight,
        toml=dict[str, float] | str | None,
        applies=lambda loss: loss.classifies,
    )
    errors: str | None = option(
        None,
        "The standard errors: classical (default), robust, cluster:A, cluster:A,B or none.",
        "KIND",
        applies=lambda loss: loss.likelihood,
    )
    intercept: bool = option(True, "Fit no intercept.")

    def __post_init__(self) -> None:
        default = find_loss(self.kind)
        for each in options_of(self):
            if getattr(self, each.name) is not None and not each.applies(default):
                raise InputError(f'{each.name} does not apply to problem = "{self.kind}".')
        find_loss(self.kind, self.loss)
        ErrorKind.of(self.errors)
        if self.ridge is not None:
            require_positive("ridge", self.ridge, zero=True)
        if self.C is not None:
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

    @property
    def loss_function(self) -> Loss:
        return find_loss(self.kind, self.loss)
