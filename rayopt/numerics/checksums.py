"""Shortening an array for a checksum, at the speed of memory."""

import numpy as np

from rayopt.numerics.arrays import Array

_LANES = 4093  # a prime, so that no usual stride between a column's entries keeps to one lane
_WORD = 8  # bytes


def folded(array: Array) -> bytes:
    """Return an array's bytes, with its words added up in turn into a few thousand lanes.

    A change to one word always shows. Changes to several go unseen only if they cancel in every
    lane, as about one exchange of two words in `_LANES` does. Every machine gets the same sums.
    """
    content = array.ravel("K").view(np.uint8)
    whole = len(content) - len(content) % (_LANES * _WORD)
    if not whole:
        return content.tobytes()
    lanes = content[:whole].view(np.uint64).reshape(-1, _LANES).sum(axis=0)
    return lanes.tobytes() + content[whole:].tobytes()
