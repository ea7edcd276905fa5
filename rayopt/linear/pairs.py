"""One against one: a model for each pair of classes, whose votes give the classes' scores.

With a kernel this is far more accurate than one against the rest, wherever a class lies between
others, as the middle grades of a scale do.
"""

import math
from itertools import combinations

import numpy as np

from rayopt.numerics.arrays import Array

MOST_PAIRED = 30  # classes: with more, their thousands of pairs would take far too long


def pairs_of(classes: int) -> list[tuple[int, int]]:
    """Return the pairs in their models' order. A positive score is a vote for the second."""
    return list(combinations(range(classes), 2))


def by_votes(scores: Array) -> Array:
    """Return each class's votes, from a score for each pair.

    As in scikit-learn's SVC, the sum of a class's scores is squeezed to within ±1/3 and added, so
    that it breaks ties and overturns no vote.
    """
    classes = math.ceil(math.sqrt(2 * scores.shape[1]))
    first, second = np.eye(classes)[np.transpose(pairs_of(classes))]
    votes = first.sum(axis=0) + (scores > 0) @ (second - first)
    margins = scores @ (second - first)
    return votes + margins / (3 * (1 + np.abs(margins)))
