"""Gram matrices in singles or doubles, for directions that need not be exact."""

import numpy as np

from rayopt.numerics import blas
from rayopt.numerics.arrays import Array
from rayopt.numerics.design import Design

_GATHERED_ENTRIES = 1 << 18  # copied at a time: they stay in the cache
_LEAST_BLOCK_ROWS = 384  # in a product, or it would mostly wait for the Gram matrix to be read
MOST_CANCELLATION = 100  # a mean over a deviation, past which singles keep too few of its digits
LEADING = 1024  # of a kernel's features: these hold most of the curvature, and so precondition


def add_centred_gram(
    total: Array, design: Design, rows: Array, weights: Array, centre: Array, sign: float = 1.0
) -> None:
    """Add ±BᵀWB to the lower triangle of `total`, in its precision.

    B is these rows of X's first columns less `centre`, and then the intercept's ones. `weights`
    has an entry for every row of the design.
    """
    width, centre = len(centre), centre.astype(total.dtype)
    gathered = max(_GATHERED_ENTRIES // design.size, 1)
    count = gathered * -(-_LEAST_BLOCK_ROWS // gathered)
    for start in range(0, len(rows), count):
        part = rows[start : start + count]
        block = np.empty((len(part), len(total)), total.dtype)
        block[:, width:] = 1
        for first in range(0, len(part), gathered):
            here = slice(first, first + gathered)
            values = design.take(part[here]).toarray(total.dtype)
            np.subtract(values[:, :width], centre, out=block[here, :width])
        weight = weights[part]
        alike = (weight == weight[0]).all()
        if not alike:
            block *= np.sqrt(weight).astype(total.dtype)[:, None]
        blas.add_gram(total, block, sign * weight[0] if alike else sign)
