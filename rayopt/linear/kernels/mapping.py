"""From a table's rows to their kernel features: the units, the width, the landmarks and the map."""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from rayopt.errors import InputError
from rayopt.linear.kernels.landmarks import LEAST_ROWS, Centres, joined, local_centres, reduced
from rayopt.linear.options import KernelOptions
from rayopt.linear.pairs import MOST_PAIRED
from rayopt.linear.rows import Contents, Mapped, Rows
from rayopt.numerics.arrays import Array, as_array
from rayopt.numerics.design import DenseDesign
from rayopt.numerics.kernel import Features, Frame, Kernel
from rayopt.numerics.moments import Moments
from rayopt.numerics.threads import in_threads
from rayopt.results.summary.text import counted
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Doing, Noted

# An exact SVM's time grows as n²·(d + a constant), and ours as n·m². By default m keeps pace.
_PACE = 0.68
_KERNEL_COST = 50  # that constant: what one of the kernel's values costs beside its d products
_USUALLY_ENOUGH = 1000  # landmarks that a small table gets, if its rows allow: they cost little
_MOST_BY_DEFAULT = 3500  # past this, Fashion-MNIST gains under 0.1 point for a third more time
_MOST_ENTRIES = 1 << 26  # of the landmarks, by default: 270 MB in every agent and in the model
_CHEAP = 1e11  # n·m²: so many landmarks take a second or two, and are kept even if they add little
# Singles do for an SVM's features if its gap is far above their rounding.
_GAP_FOR_SINGLES = 1e-3
_MAGNIFIED_SINGLES = 300  # then a feature's error is 2e-5 at most
_SMALL_ENTRIES = 1 << 22  # of the features: so few cost nothing in doubles


def default_landmarks(rows: int, width: int) -> int:
    count = max(_PACE * math.sqrt(rows * (width + _KERNEL_COST)), _USUALLY_ENOUGH)
    return max(int(min(count, _MOST_BY_DEFAULT, _MOST_ENTRIES / max(width, 1))), 1)


def _frame(options: KernelOptions, moments: Moments) -> Frame:
    deviations = np.sqrt(moments.squares / moments.weight)
    if options.scale:
        return Frame(moments.mean, np.where(deviations > 0, deviations, 1.0))
    # An RBF sees only differences, and centring keeps their digits.
    centre = moments.mean if options.kernel == "rbf" else np.zeros(len(deviations))
    return Frame(centre, np.ones(len(deviations)))


def _gamma(options: KernelOptions, moments: Moments, frame: Frame) -> float:
    """Return γ. "scale" is 1/(d × the variance of all the cells), as in scikit-learn."""
    width = len(moments.mean)
    if options.gamma == "auto":
        return 1 / width
    if options.gamma not in (None, "scale"):
        return float(options.gamma)
    variance = (moments.squares / moments.weight / frame.scale**2).mean()
    if not options.scale:
        variance += moments.mean.var()
    return float(1 / (width * variance)) if variance > 0 else 1.0


def _given_landmarks(points: object, frame: Frame) -> Array:
    array = as_array("landmarks", points, 2)
    if array.shape[1] != len(frame.scale) or not len(array):
        raise InputError(
            f"landmarks has the shape {array.shape}. Give a count, or a row of {len(frame.scale)} "
            "numbers for each landmark."
        )
    return (array - frame.centre) / frame.scale


def _in_singles(gap: float, rows: int, features: Features) -> bool:
    return gap >= _GAP_FOR_SINGLES and rows * len(features.inverse) > _SMALL_ENTRIES


def _spanning(kernel: Kernel, free: int, gap: float, rows: int, landmarks: Array) -> Features:
    """Return the features of these landmarks; if there is none, of the kernel's own."""
    kernel = replace(kernel, landmarks=landmarks) if len(landmarks) else kernel
    features = Features.spanning(kernel, free)
    if _in_singles(gap, rows, features) and features.magnification <= _MAGNIFIED_SINGLES:
        return replace(features, inverse=features.inverse.astype(np.float32))
    return features


def _once(features: Callable[[], Features], _: object) -> Features:
    """Work the features out in one place, so that all agents have the same pivots."""
    return features()


def _of_centres(
    spanning: Callable[[Array], Features], count: int, seed: int, parts: list[Centres]
) -> Features:
    return spanning(reduced(joined(parts), count, seed))


def agree_on_features(
    team: Team,
    options: KernelOptions,
    contents: Contents,
    held: Sequence[Rows],
    *,
    classifies: bool,
    gap: float,
    seed: int,
) -> Rounds[Features]:
    """Choose the kernel and its landmarks, in two rounds. `gap` is an SVM's goal, or else zero."""
    by_agent = in_threads(lambda rows: rows.X.moments(rows.weights), held)
    size = sum(2 * each.mean.nbytes for each in by_agent)
    moments = yield from team.merge(by_agent, operator.add, Moments.usable, size)
    frame, total = _frame(options, moments), contents.rows
    mean = (moments.mean - frame.centre) / frame.scale
    gamma = _gamma(options, moments, frame)
    kernel = Kernel(str(options.kernel), gamma, options.power, options.constant, frame, mean[None])
    free = math.isqrt(int(_CHEAP / total)) if options.landmarks is None else sys.maxsize
    spanning = partial(_spanning, kernel, free, gap, total)
    if not isinstance(options.landmarks, int | np.integer | None):
        given = partial(spanning, _given_landmarks(options.landmarks, frame))
        return (yield from team.merge([0] * len(team), operator.add, partial(_once, given)))
    count = int(options.landmarks or default_landmarks(total, len(mean)))

    def centres(agent: int, rows: Rows) -> Centres:
        # Agents' rows may be alike or unalike. The root is between `count` each, and a fair share.
        wanted = count * math.sqrt(len(rows) / total)
        return local_centres(
            rows.X, rows.y if classifies else None, frame, mean, wanted, (seed, agent)
        )

    parts = in_threads(centres, team.ids.tolist(), held)
    team.announce(Doing("Working out the kernel's features"))
    features = yield from team.gather(
        parts,
        partial(_of_centres, spanning, count, seed),
        sum(part.points.nbytes for part in parts),
    )
    if note := _why_fewer(len(features.inverse), count, total, asked=bool(options.landmarks)):
        team.announce(Noted(note))
    return features


def _why_fewer(found: int, wanted: int, rows: int, *, asked: bool) -> str | None:
    """Say what kept the landmarks few, if the user asked for more or may be missing them."""
    if found >= wanted:
        return None
    if found > rows // (2 * LEAST_ROWS) and wanted > rows // LEAST_ROWS:
        return (
            f"The rows allow only {counted(found, 'landmark')}, as each is the mean of at least "
            f"{LEAST_ROWS}. On so small a table the exact kernel can do better: in Python, give "
            "the rows themselves as landmarks, which puts them in the model."
        )
    if not asked:
        return None
    return (
        f"The kernel has {counted(found, 'landmark')}, not {wanted:,}: each must be the mean of at "
        f"least {LEAST_ROWS} of an agent's rows, and add to what the others span."
    )


def _summary(kernel: Kernel, options: KernelOptions) -> dict[str, object]:
    polynomial = {"degree": kernel.degree, "coef0": kernel.coef0} if kernel.name == "poly" else {}
    return {
        "name": kernel.name,
        "gamma": kernel.gamma,
        **polynomial,
        "landmarks": len(kernel.landmarks),
        "columns": kernel.landmarks.shape[1],
        "standardised": options.scale,
    }


def _feature_rows(features: Features, dtype: DTypeLike, rows: Rows) -> Iterator[Rows]:
    bare = replace(rows, X=DenseDesign(np.zeros((len(rows), 0))))
    for part, design in features.designs(rows.X, dtype):
        yield replace(bare.take(part), X=design)


def _class_by_class(features: Features, dtype: DTypeLike, rows: Rows) -> Iterator[Rows]:
    """Yield each class's features in a run, which a pair of classes can take without a copy."""
    labels = np.unique(rows.y)
    if not 1 < len(labels) <= MOST_PAIRED:
        yield from _feature_rows(features, dtype, rows)
        return
    for label in labels:
        yield from _feature_rows(features, dtype, rows.take(np.flatnonzero(rows.y == label)))


def as_features(
    features: Features,
    options: KernelOptions,
    contents: Contents,
    held: Sequence[Rows],
    gap: float,
    *,
    by_class: bool,
) -> Contents:
    """Return the contents of the table of features. Its `again` works them out, block by block."""
    kernel, count = features.kernel, len(features.inverse)
    dtype = np.float32 if _in_singles(gap, contents.rows, features) else np.float64
    blocks = _class_by_class if by_class else _feature_rows
    # A resumed run must not take its checkpoint for one of other landmarks.
    mark = f" {kernel.gamma:.9e} {np.abs(kernel.landmarks).sum(dtype=float):.9e}"
    return replace(
        contents,
        columns=[f"landmark {k + 1}" for k in range(count)],
        layout=contents.layout._replace(width=count, sparse=False, coding=None),
        digests=[digest + mark for digest in contents.digests],
        mapped=Mapped(features, contents.columns),
        facts=contents.facts | {"kernel": _summary(kernel, options)},
        again=[partial(blocks, features, dtype, rows) for rows in held],
    )
