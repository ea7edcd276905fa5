"""A preconditioner for the Laplacian L of any weighted graph, at a cost that follows its edges.

The graph is made smaller until its factor is cheap, by the two steps of Livne and Brandt's "Lean
algebraic multigrid". Eliminating nodes with few neighbours is exact, and disposes of trees and
chains. Merging strongly linked nodes is approximate, and Jacobi steps mend what it misses.
Each step has an interpolation P from the smaller graph, whose Laplacian is PᵀLP.

Every approximate inverse B here is symmetric, with the eigenvalues of BL between 0 and 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from rayopt.numerics.arrays import HUGE, TINY, Array, Csr

Operator: TypeAlias = Callable[[Array], Array]  # a matrix, applied to a block of columns

# The factor is banded, so its fill is known from the order of the nodes, before it is paid for.
_FILL_PER_ENTRY = 3  # of the first graph: a solve then costs a few products with that
_SMALL_FILL = 1 << 16  # entries that any graph's factor may have
_WIDEST_BAND = 256  # factorising takes this many operations for each entry, at most
_DOMINANCE = 1e-13  # of the diagonal, added to it: more than a band's rounding can take away
_FEW_NEIGHBOURS = 4  # eliminating a node with more could double its edges
_WORTH_ELIMINATING = 1 / 8  # of the nodes; for fewer, merging gains more at the same cost
# Links are compared after a random change of up to this share. That breaks ties, and the long
# chains of ever stronger links that would merge into one node.
_JITTER = 0.25
_DAMPING = 0.8  # of a Jacobi step; under 1, so that it shrinks the error on a bipartite graph too
_LEAST_EIGENVALUE = 0.2  # of BL, about, where B has merged nodes once or twice
_WELL_CONNECTED = 0.2  # the least eigenvalue of D⁻¹L from which the diagonal D does as well
_PROBING_STEPS = 8  # of Jacobi's, after which any but a few low eigenvalues stand out


def inverse_or_zero(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def rows_of(graph: Csr) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(graph.shape[0], dtype=graph.indices.dtype), np.diff(graph.indptr))


def _row_maxima(graph: Csr, values: Array) -> Array:
    """The greatest of each row's `values`, which are one for each entry; −∞ for an empty row."""
    maxima = np.full(graph.shape[0], -np.inf)
    linked = np.flatnonzero(np.diff(graph.indptr))
    maxima[linked] = np.maximum.reduceat(values, graph.indptr[linked])
    return maxima


def links_of(matrix: Csr) -> Csr:
    """The graph whose edges are a symmetric matrix's positive entries off the diagonal."""
    kept = (matrix.indices != rows_of(matrix)) & (matrix.data > 0)
    graph = sparse.csr_array(
        (matrix.data * kept, matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    graph.eliminate_zeros()
    return graph


def _components(graph: Csr) -> Array:
    """Label the nodes of a symmetric graph. Asking for strong components spares a transpose."""
    return csgraph.connected_components(graph, connection="strong")[1]


def _indicators(labels: Array) -> Csr:
    """A row for each node, with a one in the column of its label."""
    count = len(labels)
    parts = np.ones(count), labels, np.arange(count + 1, dtype=labels.dtype)
    return sparse.csr_array(parts, (count, labels.max(initial=-1) + 1))


@dataclass(frozen=True)
class _BandedFactor:
    """The Cholesky factor of a Laplacian with one node of each component tied to the ground."""

    order: Array
    band: Array

    @classmethod
    def of(cls, graph: Csr, most_fill: int) -> "_BandedFactor | None":
        """Factorise, unless that would take more than `most_fill` entries."""
        count = graph.shape[0]
        if not count:
            return cls(np.zeros(0, int), np.zeros((1, 0)))
        widest = min(most_fill // count, _WIDEST_BAND)
        if np.diff(graph.indptr).max() > 2 * widest:  # no order gets the neighbours that near
            return None
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        places = np.empty(count, int)
        places[order] = np.arange(count)
        columns = places[graph.indices]
        below = places[rows_of(graph)] - columns
        width = below.max(initial=0) + 1
        if width > widest:
            return None
        band, lower = np.zeros((width, count), order="F"), below > 0
        band[below[lower], columns[lower]] = -graph.data[lower]
        diagonal = graph.sum(axis=1) * (1 + _DOMINANCE)
        grounded = np.unique(_components(graph), return_index=True)[1]
        diagonal[grounded] *= 2
        band[0] = np.where(diagonal > 0, diagonal, HUGE)[order]  # a lone node stays at zero
        return cls(order, linalg.cholesky_banded(band, True, lower=True, check_finite=False))

    def solve(self, right: Array) -> Array:
        x = np.empty(right.shape)
        if len(x):
            x[self.order] = linalg.cho_solve_banded(
                (self.band, True), right[self.order], check_finite=False
            )
        return x


def _laplacian(graph: Csr) -> Csr:
    return sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)


def _sharpened(inverse: Operator, graph: Csr) -> Operator:
    """A better inverse from two uses of one, by Chebyshev's polynomial.

    Without this, the errors of one merging after another would multiply.
    """
    laplacian, middle = _laplacian(graph), (1 + _LEAST_EIGENVALUE) / 2

    def solve(right: Array) -> Array:
        x = inverse(right)
        return (2 * middle * x - inverse(laplacian @ x)) / middle**2

    return solve


@dataclass(frozen=True)
class _Step:
    """From a graph to a smaller one."""

    graph: Csr
    interpolation: Csr
    coarse: Csr
    eliminated: Array | None = None  # one over the degree of each node that is; None if they merge

    def inverse(self, of_coarse: Operator) -> Operator:
        """The inverse for the larger graph."""
        interpolation, restriction = self.interpolation, self.interpolation.T.tocsr()
        if self.eliminated is not None:
            diagonal = self.eliminated[:, None]
            return lambda right: diagonal * right + interpolation @ of_coarse(restriction @ right)
        laplacian = _laplacian(self.graph)
        jacobi = _DAMPING * inverse_or_zero(laplacian.diagonal())[:, None]

        def solve(right: Array) -> Array:
            x = jacobi * right
            x += interpolation @ of_coarse(restriction @ (right - laplacian @ x))
            return x + jacobi * (right - laplacian @ x)

        return solve


def _eliminated(graph: Csr, random: np.random.Generator) -> _Step | None:
    """Eliminate some nodes with few neighbours, no two of them adjacent; None if there are few."""
    neighbours = np.diff(graph.indptr)
    few, enough = neighbours <= _FEW_NEIGHBOURS, _WORTH_ELIMINATING * len(neighbours)
    if few.sum() < enough:
        return None
    priority = np.where(few, random.random(len(few)) - neighbours, -np.inf)
    gone = priority > _row_maxima(graph, priority[graph.indices])
    if gone.sum() < enough and neighbours.all():
        return None
    diagonal = gone * inverse_or_zero(graph.sum(axis=1))
    kept = np.flatnonzero(~gone)
    averages = sparse.diags_array(diagonal) @ graph + sparse.diags_array(1.0 - gone)
    interpolation = sparse.csr_array(averages)[:, kept]
    return _Step(graph, interpolation, links_of(graph[kept] @ interpolation), diagonal)


def _merged(graph: Csr, random: np.random.Generator) -> _Step:
    """Merge each node with the neighbour to which it has the strongest link."""
    rows, luck = rows_of(graph), 1 + _JITTER * random.random(graph.shape[0])
    strength = graph.data * luck[graph.indices]
    best = np.flatnonzero(strength == _row_maxima(graph, strength)[rows])
    forest = sparse.csr_array((np.ones(len(best)), (rows[best], graph.indices[best])), graph.shape)
    members = _indicators(csgraph.connected_components(forest, directed=False)[1])
    coarse = members.T.tocsr() @ graph @ members
    return _Step(graph, members, links_of(coarse))


def is_well_connected(graph: Csr) -> bool:
    """Whether Jacobi steps soon even out random values on the nodes."""
    degrees = graph.sum(axis=1)
    inverse = inverse_or_zero(degrees)
    x = np.random.default_rng(0).standard_normal(len(degrees)) * np.sqrt(inverse)
    x -= degrees @ x / max(degrees.sum(), TINY)
    for _ in range(_PROBING_STEPS):
        image = degrees * x - graph @ x
        if x @ image < _WELL_CONNECTED * (x @ (degrees * x)):
            return False
        x -= _DAMPING * inverse * image
    return True


class LaplacianInverse:
    """Approximately L⁺, symmetric and semidefinite. `graph` is symmetric, with no diagonal."""

    def __init__(self, graph: Csr) -> None:
        degrees = graph.sum(axis=1)
        members = _indicators(_components(graph))
        shares = sparse.diags_array(degrees * (members @ inverse_or_zero(members.T @ degrees)))
        # By component: sums and means, and the matrices that spread them over the nodes again.
        self._members, self._shares = members, sparse.csr_array(shares @ members)
        self._sums, self._means = self._members.T.tocsr(), self._shares.T.tocsr()
        most_fill = max(_FILL_PER_ENTRY * graph.nnz, _SMALL_FILL)
        random, steps = np.random.default_rng(0), []
        while (factor := _BandedFactor.of(graph, most_fill)) is None:
            steps.append(_eliminated(graph, random) or _merged(graph, random))
            graph = steps[-1].coarse
        self.fill = factor.band.size
        self.exact = True  # until nodes are merged
        self._solve: Operator = factor.solve
        for step in reversed(steps):
            merges = step.eliminated is None
            # Two uses of a graph under half the size keep the whole cost in step with the first.
            if merges and not self.exact and 2 * step.coarse.nnz < step.graph.nnz:
                self._solve = _sharpened(self._solve, step.coarse)
            self._solve = step.inverse(self._solve)
            self.exact = self.exact and not merges

    def __call__(self, right: Array) -> Array:
        """Apply it to each column. A constant on a component is L's null space, and is kept out."""
        x = self._solve(right - self._shares @ (self._sums @ right))
        return x - self._members @ (self._means @ x)
