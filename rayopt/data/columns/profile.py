"""What a column holds, as counts that agents can add up without showing any of its values."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rayopt.arrays import Array
from rayopt.data.columns import values
from rayopt.data.columns.cells import Cells, TextCells

_SKETCH = 4096
_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|key)|index|level_0|idx|row([ _.]?(id|no|num|number))?|no\.?|nr\.?|#)"
    r"|.*[a-z]I[Dd]"
)


def named_like_an_identifier(name: str) -> bool:
    return _IDENTIFIER.fullmatch(name) is not None


@dataclass
class Profile:
    """`counts` of present cells, and of those that read as each kind.

    The smallest hashes of the distinct values tell how many those are: exactly up to 4,096, and
    within a few percent beyond.
    """

    counts: Counter[str] = field(default_factory=Counter)
    hashes: Array = field(default_factory=lambda: np.zeros(0, np.uint64))

    def __add__(self, other: "Profile") -> "Profile":
        hashes = (
            np.union1d(self.hashes, other.hashes)[:_SKETCH] if len(other.hashes) else self.hashes
        )
        return Profile(self.counts + other.counts, hashes)

    @property
    def distinct(self) -> float:
        if len(self.hashes) < _SKETCH:
            return len(self.hashes)
        return (_SKETCH - 1) * 2.0**64 / float(self.hashes[-1])

    def observe(self, cells: Cells, may_identify: bool, explicit_order: bool) -> None:
        counts, present = self.counts, len(cells.missing) - int(np.count_nonzero(cells.missing))
        counts["present"] += present
        if isinstance(cells, TextCells):
            numbers = cells.read("number")
            counts["number"] += (found := _count(numbers))
            if found < present:
                self._observe_words(cells, explicit_order)
        else:
            numbers = cells.read("number") if may_identify else np.zeros(0)
            for kind in ("dmy", "mdy") if cells.kind == "date" else (cells.kind,):
                counts[kind] += present
        if may_identify:
            whole = numbers[numbers == np.round(numbers)]
            counts["whole"] += len(whole)
            self._remember(whole)

    def _observe_words(self, cells: TextCells, explicit_order: bool) -> None:
        counts = self.counts
        counts["boolean"] += _count(cells.read("boolean"))
        dmy, mdy = (cells.read("date", order, explicit_order) for order in ("dmy", "mdy"))
        counts.update(dmy=_count(dmy), mdy=_count(mdy), either=int((np.abs(dmy - mdy) > 0).sum()))
        counts["measure"] += int(values.matches(cells.distinct, values.MEASURE)[cells.codes].sum())
        words = np.unique(cells.codes[~cells.missing & np.isnan(cells.read("number"))])
        self._remember(cells.distinct.take(words).to_numpy(zero_copy_only=False))

    def _remember(self, distinct: Array) -> None:
        from pandas.util import hash_array

        self.hashes = np.union1d(self.hashes, hash_array(distinct, categorize=False))[:_SKETCH]


def _count(parsed: Array) -> int:
    return len(parsed) - int(np.isnan(parsed).sum())
