"""A long design, cut into pages of rows that are each in memory or on disk.

Where a page ends depends on the rows alone, and every product is taken page by page. So the
allowance decides where the pages are, and never a bit of the result.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr
from rayopt.numerics.coded import CodedDesign
from rayopt.numerics.design import Design
from rayopt.numerics.moments import Moments
from rayopt.numerics.narrow import NarrowCoded, Narrowing, stacked
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.spill import Allowance, Shelf, bytes_of

_PAGE_ENTRIES = 1 << 19  # at least: a product takes far longer than its call, and fits the cache
_ENTRIES_PER_COLUMN = 4  # at least, since each page's XᵀR is as long as a row
_CODED_PAGES = 4  # times as many entries, so that the rows repeat their levels' combinations


def _page_entries(block: Design) -> int:
    """Return the number of entries at which a page of such rows is full."""
    coded = isinstance(block, CodedDesign | NarrowCoded)
    return max(_PAGE_ENTRIES * (_CODED_PAGES if coded else 1), _ENTRIES_PER_COLUMN * block.width)


def _in_pages(blocks: Iterable[Design]) -> Iterator[Design]:
    """Join consecutive blocks until each page is full."""
    waiting: list[Design] = []
    entries = 0
    for block in blocks:
        waiting.append(block)
        entries += block.entries
        if entries >= _page_entries(block):
            yield stacked(waiting)
            waiting, entries = [], 0
    if waiting:
        yield stacked(waiting)


@dataclass(frozen=True, eq=False)
class PagedDesign(Design):
    """X as pages on a shelf. Its long selections of rows are paged under the same allowance."""

    pages: Shelf[Design]
    starts: Array  # each page's first row, and then the number of rows
    empty: Design  # a page with no rows, which tells what kind they are
    stored_entries: int
    # A run of consecutive rows shares its table's shelf, and may begin and end within a page.
    first_page: int = 0
    first_row: int = 0  # of that page

    @property
    def is_sparse(self) -> bool:
        return self.empty.is_sparse

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1]), self.empty.width

    @property
    def stored(self) -> tuple[Array, ...]:
        return tuple(array for _, page in self._each() for array in page.stored)

    @property
    def entries(self) -> int:
        return self.stored_entries

    @property
    def _count(self) -> int:
        return len(self.starts) - 1

    def _page(self, index: int) -> Design:
        page = self.pages[self.first_page + index]
        first, rows = 0 if index else self.first_row, self.starts[index + 1] - self.starts[index]
        return page if rows == len(page) else page.take(slice(first, first + rows))

    def _each(self) -> Iterator[tuple[slice, Design]]:
        for index, (start, stop) in enumerate(pairwise(self.starts.tolist())):
            yield slice(start, stop), self._page(index)

    def _of_pages(self, pages: Iterable[Design]) -> "PagedDesign":
        shelved = _Shelved(self.pages.allowance)
        for page in pages:
            shelved.add(page)
        return shelved.design().with_intercept(self.intercept)

    def _mapped(self, change: Callable[[slice, Design], Design]) -> "PagedDesign":
        return self._of_pages(change(part, page) for part, page in self._each())

    def pieces(self) -> Iterator[tuple[slice, Design]]:
        for whole, page in self._each():
            for part, piece in page.with_intercept(self.intercept).pieces():
                yield slice(whole.start + part.start, whole.start + part.stop), piece

    def _indices(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            return np.arange(*rows.indices(len(self)))
        if rows.dtype == bool:
            return np.flatnonzero(rows)
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(self):
            return np.arange(len(self))[rows]  # which counts from the end, or refuses
        return rows

    def _rising(self, rows: Array) -> Iterator[Design]:
        """Yield each page's share of some rows, which are in rising order."""
        cuts = np.searchsorted(rows, self.starts)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            yield self._page(index).take(rows[cuts[index] : cuts[index + 1]] - self.starts[index])

    def _gathered(self, rows: Array) -> Iterator[Design]:
        """Yield new pages of these rows. In rising order, they cost one pass at most."""
        if (rows[1:] >= rows[:-1]).all():
            yield from _in_pages(self._rising(rows))
            return
        count = -(-len(self) // self._count)
        for start in range(0, len(rows), count):
            distinct, places = np.unique(rows[start : start + count], return_inverse=True)
            yield stacked(list(self._rising(distinct))).take(places)

    def _between(self, start: int, stop: int) -> Design:
        """Return consecutive rows, of which there are some, without a copy."""
        first, last = (np.searchsorted(self.starts, [start, stop - 1], "right") - 1).tolist()
        run = replace(
            self,
            starts=self.starts[first : last + 2].clip(start, stop) - start,
            stored_entries=self.entries * (stop - start) // len(self),
            first_page=self.first_page + first,
            first_row=start - int(self.starts[first]) + (0 if first else self.first_row),
        )
        return run if first < last else run._page(0).with_intercept(self.intercept)

    def take(self, rows: Array | slice) -> Design:
        if self._count == 1:
            return self._page(0).take(rows).with_intercept(self.intercept)
        run = range(len(self))[rows] if isinstance(rows, slice) else range(0)
        if run and run.step == 1:
            return self._between(run.start, run.stop)
        pages = self._gathered(self._indices(rows))
        first, second = next(pages, self.empty), next(pages, None)
        if second is None:
            return first.with_intercept(self.intercept)
        return self._of_pages(chain([first, second], pages))

    def columns(self, wanted: Array | slice) -> Design:
        indices = np.arange(self.width)[wanted]  # which copy, as a page must be contiguous
        return self._mapped(lambda _, page: page.columns(indices))

    def toarray(self, dtype: DTypeLike = float) -> Array:
        if self._count == 1:
            return self._page(0).toarray(dtype)
        X = np.empty(self.shape, dtype)
        for part, page in self._each():
            X[part] = page.toarray(dtype)
        return X

    def tocsr(self) -> Csr:
        return sparse.vstack([page.tocsr() for _, page in self._each()], "csr")

    def moments(self, weights: Array | None = None) -> Moments:
        parts = (page.moments(None if weights is None else weights[p]) for p, page in self._each())
        return sum(parts, next(parts))

    def _times(self, w: Array) -> Array:
        if self._count == 1:
            return self._page(0)._times(w)
        scores = np.empty((len(self), *w.shape[1:]))
        for part, page in self._each():
            scores[part] = page._times(w)
        return scores

    def _transposed_times(self, r: Array) -> Array:
        return _total(page._transposed_times(r[part]) for part, page in self._each())

    def _squares(self, weights: Array) -> Array:
        return _total(page._squares(weights[part]) for part, page in self._each())

    def _centrable(self) -> Array:
        return self.empty.with_intercept(self.intercept)._centrable()

    def _plus_outer(self, along: Array, offsets: Array) -> Design:
        return self._mapped(lambda part, page: page._plus_outer(along[part], offsets))

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        if self._count == 1:
            return self._page(0).with_intercept(self.intercept).gram(weights, T, rows)
        pages = map(self._page, range(self._count)) if rows is None else self._gathered(rows)
        weights = weights if rows is None else weights[rows]
        total, start = np.zeros((self.size, self.size)), 0
        for page in pages:
            total += page.with_intercept(self.intercept).gram(weights[start : start + len(page)], T)
            start += len(page)
        return total


def _total(terms: Iterator[Array]) -> Array:
    total = next(terms)
    for term in terms:
        total += term
    return total


class _Shelved:
    """Pages that are being put on a new shelf."""

    def __init__(self, allowance: Allowance) -> None:
        self.pages: Shelf[Design] = Shelf(allowance)
        self._starts = [0]
        self._entries = 0
        self._empty: Design | None = None

    def add(self, page: Design) -> None:
        if self._empty is None:
            self._empty = page.take(np.zeros(0, int))
        self.pages.append(page)
        self._starts.append(self._starts[-1] + len(page))
        self._entries += page.entries

    def design(self) -> PagedDesign:
        assert self._empty is not None, "there is no page"
        return PagedDesign(self.pages, np.array(self._starts), self._empty, self._entries)


class Paging:
    """Makes one design of the blocks of rows that a reader gives, none of them with an intercept.

    A table that fills a page is narrowed. A smaller one stays in doubles, which are quicker.
    """

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._shelved = _Shelved(allowance)
        self._narrowed = Narrowing()
        self._waiting: list[Design] = []
        self._entries = 0

    def add(self, block: Design) -> None:
        self._waiting.append(block)
        self._entries += block.entries
        if self._entries >= _page_entries(block):
            self._close_page()

    def _close_page(self) -> None:
        self._shelved.add(self._narrowed(stacked(self._waiting)))
        self._waiting, self._entries = [], 0

    def finished(self, empty: Design) -> Design:
        """Return the design, which is `empty` if there has been no block."""
        if not self._shelved.pages:
            whole = stacked(self._waiting or [empty])
            self._waiting = []
            if type(whole) is CodedDesign:
                whole = whole.by_cells()
            if not len(whole) or bytes_of(whole) <= self._allowance.free:
                return whole
            self._shelved.add(whole)
        elif self._waiting:
            self._close_page()
        return self._shelved.design()
