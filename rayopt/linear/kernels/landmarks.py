"""Choosing landmarks by k-means, without a row leaving its agent.

Each agent clusters its own rows, and gives out only the centres of clusters that have several.
Together they give more centres than are wanted, which one more pass of k-means then joins. The
classes only share the centres out among regions. If they placed them too, the landmarks would
know the rows that cross-validation holds out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rayopt.numerics.arrays import Array, Matrix, dense, row_squares
from rayopt.numerics.design import Design
from rayopt.numerics.kernel import Frame, squared_lengths

LEAST_ROWS = 3  # in a centre that leaves its agent: from two, whoever knows one learns the other
_SAMPLED_ROWS = 12  # for each centre; more would hardly move it
_SAMPLED_ENTRIES = 1 << 25  # in all, which bounds the copy, unless the centres need more rows
_PASSES = 2  # of Lloyd's iteration: a third gains nothing in accuracy
_SURPLUS = 1.3  # of seeds over centres, as some clusters end too small
_SEEDS_IN_A_REGION = 8  # on average; smaller regions follow the boundaries no better
_BY_SIZE = 0.75  # the power of a region's size in its claim on the centres
_PURE_CLAIM = 0.05  # of the most mixed region's: what one of a single class still has
_DISTANCES = 1 << 20  # worked out at a time
_NO_SPREAD = 1e-5  # of the rows' squared length: in singles, rows within this may be one point


class Centres(NamedTuple):
    points: Array
    counts: Array  # of the rows behind each


def joined(parts: Sequence[Centres]) -> Centres:
    return Centres(*map(np.concatenate, zip(*parts, strict=True)))


def _nearest(points: Matrix, centres: Array) -> Array:
    halves, count = row_squares(centres) / 2, max(_DISTANCES // len(centres), 1)
    nearest = [np.zeros(0, int)]
    for start in range(0, points.shape[0], count):
        closeness = points[start : start + count] @ centres.T
        closeness -= halves
        nearest.append(closeness.argmax(axis=1))
    return np.concatenate(nearest)


def _means(points: Matrix, labels: Array, weights: Array) -> tuple[Centres, Array]:
    """Return the clusters that are not empty, and each point's place among them."""
    _, labels = np.unique(labels, return_inverse=True)
    counts = np.bincount(labels, weights)
    shares = (weights / counts[labels]).astype(points.dtype)
    members = sparse.csr_array((shares, (labels, np.arange(len(labels)))))
    return Centres(dense(members @ points), counts), labels


def _clusters(points: Matrix, count: int) -> Array:
    """Number up to `count` clusters of several rows each. The rows are in random order."""
    ones = np.ones(points.shape[0])
    centres = Centres(dense(points[:count]), ones[:count])
    for _ in range(_PASSES):
        centres, labels = _means(points, _nearest(points, centres.points), ones)
    small = centres.counts < LEAST_ROWS
    small[centres.counts.argmax()] = False
    strays, large = np.flatnonzero(small[labels]), np.flatnonzero(~small)
    labels[strays] = large[_nearest(points[strays], centres.points[large])]
    return np.unique(labels, return_inverse=True)[1]


def _smallest_clusters(points: Matrix) -> Array:
    """Number as many clusters as the rows allow: each is a row and the nearest that are left."""
    halves, labels = squared_lengths(points) / 2, np.full(points.shape[0], -1)
    for label in range(len(labels) // LEAST_ROWS):
        free = np.flatnonzero(labels < 0)
        distances = halves - points @ dense(points[free[:1]])[0]
        labels[free[np.argsort(distances[free], kind="stable")[:LEAST_ROWS]]] = label
    strays, placed = np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
    for row in strays:
        distances = halves - points @ dense(points[[row]])[0]
        labels[row] = labels[placed[distances[placed].argmin()]]
    return labels


def _centres(points: Matrix, count: int, mean: Array) -> Centres:
    # Where the rows are scarce, k-means would lose half of its clusters for being too small.
    scarce = count >= points.shape[0] // LEAST_ROWS
    labels = _smallest_clusters(points) if scarce else _clusters(points, count)
    centres, labels = _means(points, labels, np.ones(points.shape[0]))
    # The centre of equal rows would be one of them, so the table's mean joins such a cluster.
    squares = np.bincount(labels, squared_lengths(points)) / centres.counts
    alike = squares - row_squares(centres.points) <= _NO_SPREAD * squares
    shares = alike / (centres.counts + 1)
    return Centres(centres.points + shares[:, None] * (mean - centres.points), centres.counts)


def _claims(regions: Array, classes: Array | None) -> Array:
    """Return each region's claim on the centres.

    It grows more slowly than its size, so that a thinly peopled one is still outlined. And it grows
    with the mixing of its classes (Gini's impurity), since the boundaries run there.
    """
    sizes = np.bincount(regions)
    if classes is None:
        return sizes**_BY_SIZE
    counts = sparse.csr_array(
        (np.ones(len(regions)), (regions, np.unique(classes, return_inverse=True)[1]))
    )
    impurity = 1 - squared_lengths(counts) / sizes**2
    return sizes**_BY_SIZE * (impurity / (impurity.max() or 1.0) + _PURE_CLAIM)


def local_centres(
    X: Design, classes: Array | None, frame: Frame, mean: Array, count: float, seed: Sequence[int]
) -> Centres:
    """Return about `count` centres of one agent's rows. `mean` is the table's, in the frame.

    The rows are first cut into regions, which also saves most of the distances.
    """
    if len(X) < LEAST_ROWS:
        return Centres(np.zeros((0, X.width), np.float32), np.zeros(0))
    random, seeds = np.random.default_rng(seed), math.ceil(_SURPLUS * count)
    affordable = max(_SAMPLED_ENTRIES // max(X.width, 1), 2 * LEAST_ROWS * seeds)
    size = min(_SAMPLED_ROWS * seeds, affordable, len(X))
    sample, order = np.sort(random.choice(len(X), size, replace=False)), random.permutation(size)
    points, offset = frame.points(X.take(sample), np.float32)
    points = points[order]
    regions = _clusters(points, math.ceil(min(seeds, size // LEAST_ROWS) / _SEEDS_IN_A_REGION))
    claims = _claims(regions, None if classes is None else classes[sample[order]])
    shares = np.ceil(seeds * claims / claims.sum()).astype(int)
    found = joined(
        [
            _centres(points[np.flatnonzero(regions == region)], share, mean + offset)
            for region, share in enumerate(np.minimum(shares, np.bincount(regions) // LEAST_ROWS))
        ]
    )
    return Centres((found.points - offset).astype(np.float32), found.counts)


def reduced(centres: Centres, count: int, seed: int) -> Array:
    """Return at most `count` landmarks: those centres, or means of neighbours among them."""
    if len(centres.counts) <= count:
        return centres.points
    chosen = np.random.default_rng(seed).permutation(len(centres.counts))
    labels = np.empty(len(chosen), int)
    labels[chosen[:count]] = np.arange(count)
    labels[chosen[count:]] = _nearest(
        centres.points[chosen[count:]], centres.points[chosen[:count]]
    )
    return _means(centres.points, labels, centres.counts)[0].points
