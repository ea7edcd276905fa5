"""Storing rows in the narrowest types that hold every value exactly, and joining such rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr
from rayopt.numerics.coded import CodedDesign, Coding
from rayopt.numerics.design import FEW_COLUMNS, DenseDesign, Design, SideBySide, SparseDesign
from rayopt.numerics.scaling import Coordinates

_TYPES = ("uint8", "int8", "uint16", "int16", "float32", "int32", "float64")  # tried in this order
_FIRST_ROWS = 64  # which rule out most types at no cost
# Products are quicker with one type for all the columns, which is worth this many times the bytes.
_WORTH_ONE_TYPE = 1.25


@dataclass(frozen=True, eq=False)
class NarrowCoded(SideBySide):
    """A coded design in two parts: its numbers, and a `CodedDesign` of its levels alone."""

    coding: Coding

    def _widened(self) -> CodedDesign:
        numbers, levels = self.parts
        assert isinstance(levels, CodedDesign)
        doubles = np.asfortranarray(numbers.toarray())
        return replace(levels, numbers=doubles, coding=self.coding, intercept=self.intercept)

    def columns(self, wanted: Array | slice) -> Design:
        return self._widened().columns(wanted)

    def tocsr(self) -> Csr:
        return self._widened().tocsr()

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        if rows is None:
            return self._widened().gram(weights, T)
        return self.take(rows).gram(weights[rows], T)

    def _centrable(self) -> Array:
        return ~np.isin(np.arange(self.size), self.coding.levels_at)

    @classmethod
    def of(cls, whole: CodedDesign, numbers: Design) -> Self:
        coding = whole.coding
        of_levels = Coding(coding.sizes, np.zeros(0, int), np.arange(len(coding.levels_at)))
        codes = whole.codes.astype(np.min_scalar_type(sum(coding.sizes)))
        levels = CodedDesign(np.zeros((len(whole), 0)), codes, of_levels).by_cells()
        order = np.argsort(np.append(coding.numbers_at, coding.levels_at))
        return cls((numbers, levels), order, coding)


def _laid_out(values: Array) -> DenseDesign:
    """Rows are gathered quicker if each is contiguous, but BLAS is slow on short ones."""
    return DenseDesign(np.asarray(values, order="F" if values.shape[1] <= FEW_COLUMNS else "C"))


def _some(columns: Array, wanted: Array) -> Array:
    return columns if len(wanted) == len(columns) else columns[wanted]


class Narrowing:
    """Narrows one table's blocks of rows in turn. A column starts from the type that it last had.

    The values decide, not the types that a file declares, so text and int64 are narrowed too.
    """

    def __init__(self) -> None:
        self._types: Array | None = None  # each column's place in `_TYPES`

    def __call__(self, block: Design) -> Design:
        if isinstance(block, CodedDesign):
            return NarrowCoded.of(block, self._narrowed(block.numbers))
        return self._narrowed(block.values) if isinstance(block, DenseDesign) else block

    def _by_type(self, columns: Array) -> list[tuple[Array, Array]]:
        """Group the columns, which are given as rows: their indices, and their narrow values."""
        if self._types is None:
            self._types = np.zeros(len(columns), int)
        groups = []
        for place, dtype in enumerate(_TYPES):
            tried = np.flatnonzero(self._types == place)
            wide = _some(columns, tried)
            with np.errstate(invalid="ignore", over="ignore"):
                narrow = wide.astype(dtype, copy=False)
            fits = np.full(len(tried), True) if dtype == "float64" else (narrow == wide).all(axis=1)
            self._types[tried[~fits]] += 1
            if fits.any():
                groups.append((tried[fits], _some(narrow, np.flatnonzero(fits))))
        return groups

    def _narrowed(self, values: Array) -> Design:
        if self._types is None:
            self._by_type(values[:_FIRST_ROWS].T)
        groups = self._by_type(values.T)
        if len(groups) <= 1:
            return _laid_out(groups[0][1].T if groups else values)
        common = np.result_type(*(narrow.dtype for _, narrow in groups))
        if values.size * common.itemsize <= _WORTH_ONE_TYPE * sum(n.nbytes for _, n in groups):
            return _laid_out(values.astype(common, copy=False))
        order = np.argsort(np.concatenate([indices for indices, _ in groups]))
        return SideBySide(tuple(_laid_out(narrow.T) for _, narrow in groups), order)


def _stored_alike(a: Design, b: Design) -> bool:
    if isinstance(a, NarrowCoded):
        return True  # its numbers are joined by themselves
    if isinstance(a, SideBySide) and isinstance(b, SideBySide):
        widths = ([part.width for part in each.parts] for each in (a, b))
        return next(widths) == next(widths) and np.array_equal(a.order, b.order)
    return not (isinstance(a, SideBySide) or isinstance(b, SideBySide))


def stacked(blocks: Sequence[Design]) -> Design:
    """Join blocks of one table's rows, one below the other."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    if not all(_stored_alike(first, block) for block in blocks[1:]):
        return Narrowing()(DenseDesign(np.concatenate([block.toarray() for block in blocks])))
    if isinstance(first, SideBySide):
        parts = zip(
            *(block.parts for block in blocks if isinstance(block, SideBySide)), strict=True
        )
        return replace(first, parts=tuple(map(stacked, parts)))
    if first.is_sparse:
        return SparseDesign(sparse.vstack([block.tocsr() for block in blocks], "csr"))
    arrays = [np.concatenate(each) for each in zip(*(b.stored for b in blocks), strict=True)]
    if isinstance(first, CodedDesign):
        return CodedDesign(arrays[0], arrays[1], first.coding).by_cells()
    return DenseDesign(arrays[0])
