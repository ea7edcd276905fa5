"""What is left of DᵀWD, for the indicators D of several categories, once the largest is eliminated.

Call the largest category's levels workers, and another's firms. The firms' block of this Schur
complement is the Laplacian of a graph, in which each worker links every two of its firms.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations, pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr, column_squares
from rayopt.numerics.laplacian import (
    LaplacianInverse,
    Operator,
    inverse_or_zero,
    is_well_connected,
    links_of,
    rows_of,
)

Pairs: TypeAlias = Mapping[tuple[int, int], Csr]  # for each two categories a < b, a CSR table

_ELIMINATED = 1e-12  # of a level's weight: with less left, the largest category explains the level
_BORDER_LEVELS = 64  # up to this many, dense columns cost less to form than a few products save
_BLOCK_ENTRIES = 1 << 20  # of a table that are made dense at a time (8 MB)
# The links are multiplied out only within both of these, for each entry of the workers' table.
_PRODUCTS_PER_ENTRY = 32  # which take about as long as twenty steps of the iteration
_LINKS_PER_ENTRY = 2  # a product with more would be slower than one through the workers
_SAMPLED_LEVELS = 256  # whose links are counted, to foresee the number of all the links


def between(pairs: Pairs, a: int, b: int) -> Csr:
    """The table with a row for each level of a, and a column for each level of b."""
    return pairs[a, b] if a < b else pairs[b, a].T


def _with_data(table: Csr, data: Array) -> Csr:
    return sparse.csr_array((data, table.indices, table.indptr), table.shape)


def _through_workers(table: Csr, inverse: Array) -> Csr | None:
    """CᵀW⁻¹C for a table C of workers by levels; None if that would take much time or memory."""
    if not table.nnz:
        return sparse.csr_array((table.shape[1],) * 2)
    partners = np.diff(table.indptr)
    products = np.square(partners, dtype=float).sum()
    if products > _PRODUCTS_PER_ENTRY * table.nnz:
        return None
    shares = _with_data(table, table.data * np.repeat(inverse, partners))
    by_level, most = table.T.tocsr(), _LINKS_PER_ENTRY * table.nnz
    if products > most:
        count = table.shape[1]
        drawn = np.random.default_rng(0).integers(count, size=min(count, _SAMPLED_LEVELS))
        if (by_level[drawn] @ shares).nnz / len(drawn) * count > most:
            return None
    # Levels that share workers take their turns together, while those are in the cache.
    order = np.argsort(by_level.indices.take(by_level.indptr[:-1], mode="clip"))
    return (by_level[order] @ shares)[np.argsort(order)]


def _sampled_links(table: Csr, inverse: Array) -> Csr:
    """A graph whose expected value is that of `_through_workers`, with fewer edges than `table`.

    Each worker links its levels by a random tree: every level but the heaviest picks a heavier one
    (Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate
    elimination").
    """
    rows = rows_of(table)
    shares = table.data * inverse[rows]
    order = np.argsort(rows + shares / 2, kind="stable")
    levels, weights, reached = table.indices[order], table.data[order], shares[order].cumsum()
    last = table.indptr[1:][rows] - 1
    picking = np.flatnonzero(np.arange(len(rows)) < last)
    last, start = last[picking], reached[picking]
    heavier = reached[last] - start
    drawn = start + heavier * np.random.default_rng(0).random(len(picking))
    picked = np.searchsorted(reached, drawn).clip(picking + 1, last)
    edges = weights[picking] * heavier, (levels[picking], levels[picked])
    graph = sparse.csr_array(edges, (table.shape[1],) * 2)
    return graph + graph.T


def _bipartite(table: Csr) -> Csr:
    """The graph with a node for each row of a table, and then for each column."""
    rows, columns = table.shape
    blocks = (
        [sparse.csr_array((rows, rows)), table.tocsr()],
        [table.T.tocsr(), sparse.csr_array((columns, columns))],
    )
    return sparse.block_array(blocks, format="csr")


def _inverse_of_links(links: Csr) -> Operator:
    graph = links_of(links)
    if is_well_connected(graph):
        return partial(np.multiply, inverse_or_zero(graph.sum(axis=1))[:, None])
    return LaplacianInverse(graph)


class Schur:
    """S = G − CᵀW⁻¹C, for the other categories' block G and their pairs C with the largest.

    The last categories may have so few levels that their columns of S, the border, are formed.
    """

    def __init__(
        self, weights: Sequence[Array], pairs: Pairs, largest: int, others: Sequence[int]
    ) -> None:
        """`others` go from the most levels to the fewest, which is the order of the unknowns."""
        self.weights = np.concatenate([weights[k] for k in others])
        starts = np.cumsum([0, *(len(weights[k]) for k in others)]).tolist()
        self.parts = [slice(*ends) for ends in pairwise(starts)]
        tables = [between(pairs, largest, k).tocsr() for k in others]
        room = min(_BORDER_LEVELS, sum(table.nnz for table in tables) // starts[-1])
        large = sum(starts[-1] - part.start > room for part in self.parts)
        self._large, self._first_of_border = large, starts[large]
        self._pairs = {
            (a, b): between(pairs, others[a], others[b])
            for a, b in combinations(range(len(others)), 2)
        }
        inverse = 1 / weights[largest]
        self._border = self._formed_border(tables, inverse)

        table = sparse.csr_array((len(inverse), 0))
        if large:
            table = tables[0] if large == 1 else sparse.hstack(tables[:large], "csr")
        # A worker with a single partner, such as one who never moves, adds nothing to S.
        linking = np.flatnonzero(np.diff(table.indptr) > 1)
        self._table = table if len(linking) == len(inverse) else table[linking]
        self._inverse = inverse[linking]
        self._transposed = self._table.T
        totals = self._transposed @ np.ones(len(linking))
        self._within = sparse.csr_array(sparse.diags_array(totals))
        for a, b in combinations(range(large), 2):
            entries = self._pairs[a, b].tocoo()
            places = entries.row + starts[a], entries.col + starts[b]
            block = sparse.csr_array((entries.data, places), self._within.shape)
            self._within = self._within + block + block.T
        self.diagonal = np.append(
            totals - column_squares(self._table, self._inverse),
            self._border[self._first_of_border :].diagonal(),
        )
        self.usable = self.diagonal > _ELIMINATED * self.weights

    @property
    def entries(self) -> int:
        """How many numbers a product reads."""
        return int(2 * self._table.nnz + self._within.nnz + 2 * self._border.size)

    def _in_border(self, part: slice) -> slice:
        return slice(part.start - self._first_of_border, part.stop - self._first_of_border)

    def _formed_border(self, tables: list[Csr], inverse: Array) -> Array:
        first, large, parts = self._first_of_border, self._large, self.parts
        border = np.zeros((len(self.weights), len(self.weights) - first), order="F")
        if not border.size:
            return border
        size = max(_BLOCK_ENTRIES // border.shape[1], len(border))
        for start in range(0, len(inverse), size):
            workers = slice(start, start + size)
            pieces = [table[workers] if size < len(inverse) else table for table in tables]
            dense = np.hstack([piece.toarray() for piece in pieces[large:]])
            shares = dense * inverse[workers, None]
            border[first:] -= dense.T @ shares
            for part, piece in zip(parts[:large], pieces, strict=False):
                border[part] -= piece.T @ shares
        for (a, b), table in self._pairs.items():
            if b >= large:
                border[parts[a], self._in_border(parts[b])] += table.toarray()
            if a >= large:
                border[parts[b], self._in_border(parts[a])] += table.toarray().T
        for part in parts[large:]:  # a Laplacian's rows add up to zero, with nothing to cancel
            block = border[part, self._in_border(part)]
            np.fill_diagonal(block, 0.0)
            np.fill_diagonal(block, -block.sum(axis=1))
        return border

    def _without_border(self, x: Array) -> Array:
        by_worker = self._table @ x
        by_worker *= self._inverse[:, None]
        return self._within @ x - self._transposed @ by_worker

    def _with_border(self, inner: Operator, x: Array) -> Array:
        first = self._first_of_border
        if first == len(x):
            return inner(x)
        image = self._border @ x[first:]
        image[:first] += inner(x[:first])
        image[first:] += self._border[:first].T @ x[:first]
        return image

    def times(self, x: Array) -> Array:
        """Sx, through the workers."""
        return self._with_border(self._without_border, x)

    def _links(self, part: slice) -> Csr:
        """The graph of one large category, or a sample of it, where S is too large to form."""
        if self._large == 1:
            return _sampled_links(self._table, self._inverse)
        table = self._table[:, part]
        links = _through_workers(table, self._inverse)
        return _sampled_links(table, self._inverse) if links is None else links

    def for_many_steps(self) -> tuple[Operator, Operator]:
        """Return S in its quickest form, and a preconditioner for it.

        That adds up the inverses of some Laplacians: each category's block of S, and for each two
        large ones their block of G, which becomes one when the second's sign is changed.
        """
        times: Operator = self.times
        large, small = self.parts[: self._large], self.parts[self._large :]
        links = _through_workers(self._table, self._inverse) if large else None
        if links is None:
            graphs = [self._links(part) for part in large]
        else:
            times = partial(self._with_border, (self._within - links).__matmul__)
            graphs = [links] if len(large) == 1 else [links[part, part] for part in large]
        graphs += [sparse.csr_array(-self._border[part, self._in_border(part)]) for part in small]
        singly = list(map(_inverse_of_links, graphs))
        in_pairs = {}
        for a, b in combinations(range(self._large), 2):
            graph = _bipartite(self._pairs[a, b])
            if not is_well_connected(graph):
                in_pairs[a, b] = LaplacianInverse(graph)
        usable = self.usable[:, None]

        def precondition(residual: Array) -> Array:
            residual = usable * residual
            blocks = zip(singly, self.parts, strict=True)
            x = np.vstack([inverse(residual[part]) for inverse, part in blocks])
            for (a, b), inverse in in_pairs.items():
                first, second = self.parts[a], self.parts[b]
                both = inverse(np.vstack([residual[first], -residual[second]]))
                x[first] += both[: first.stop - first.start]
                x[second] -= both[first.stop - first.start :]
            return usable * x

        return times, precondition
