"""The Newton direction of one class's SVM, by the cheapest way that works.

Only the rows in the loss's band have curvature, and few enter or leave it in a step. So each agent
keeps their Gram matrix up to date, in singles at first. A direction need not be exact, since the
gap is worked out apart from it. Where one proves wrong, doubles take over, and then QR. With too
many columns for a matrix, conjugate gradients find the direction.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial, reduce

import numpy as np

from rayopt.linear.svm import abreast
from rayopt.linear.svm.abreast import Coefficients, Task
from rayopt.linear.svm.directions import LOOSE_INTERCEPT, band_triangle, ridge_triangle
from rayopt.linear.svm.soft_margin import penalised
from rayopt.numerics import blas
from rayopt.numerics.arrays import DENSE_LIMIT, Array, norm
from rayopt.numerics.design import Design
from rayopt.numerics.factor import triangle
from rayopt.numerics.krylov import conjugate_gradients
from rayopt.numerics.moments import Moments
from rayopt.numerics.rough import LEADING, MOST_CANCELLATION, add_centred_gram
from rayopt.numerics.scaling import Coordinates

_SINGLES_FROM = 128  # columns; with fewer, doubles cost no more than the steps' other work
# The share of the Hessian's diagonal that preconditions. In full it would undo the clustering that
# ½‖w‖² gives the spectrum.
_JACOBI_SHARE = 0.1
_FORCING = 0.3  # what an iterated direction may leave of the gradient: the band moves anyway
_MOST_COPIED = 1.5  # times the rows, for all classes: past that, their products share a pass


class Precision(IntEnum):
    SINGLES = 0
    DOUBLES = 1
    QR = 2


@dataclass(frozen=True, eq=False)
class Geometry:
    """What all agents know of the columns, and the choices that follow from it."""

    moments: Moments
    prices: float  # of all rows; in cross-validation, `moments` have other weights
    intercept: bool
    T: Coordinates  # which standardise the columns
    graded: bool  # whether each column has less to add than the last, as a kernel's features have
    is_sparse: bool
    paired: bool  # whether the models are those of pairs of classes

    @property
    def size(self) -> int:
        return len(self.moments.mean) + self.intercept

    @property
    def wide(self) -> bool:
        return self.size > DENSE_LIMIT

    @property
    def leading(self) -> int:
        """How many columns of X the Gram matrix has."""
        if not self.wide:
            return len(self.moments.mean)
        if not self.graded:
            return 0
        return LEADING // 2 if self.paired else LEADING  # a pair has fewer rows to repay its factor

    @property
    def first_precision(self) -> Precision:
        cancels = self.T.cancellation().max() > MOST_CANCELLATION
        rough = self.size >= _SINGLES_FROM and not (cancels or self.is_sparse)
        return Precision.SINGLES if rough else Precision.DOUBLES

    @cached_property
    def centring(self) -> Coordinates:
        """Coordinates that centre the columns, if there is an intercept. They scale nothing."""
        plain = Coordinates.identity(self.size)
        if not self.intercept:
            return plain
        last = np.append(np.zeros(self.size - 1), 1.0)
        return Coordinates(plain.scale, last, np.append(-self.moments.mean, 0.0), plain.shift)


class PricedRows:
    """A block of an agent's rows and their prices, which all its models share."""

    def __init__(self, design: Design, price: Array, geometry: Geometry) -> None:
        self.design = design
        self.price = price
        self.geometry = geometry
        self.present = price > 0
        self._whole: dict[np.dtype, Array] = {}

    @cached_property
    def _leading(self) -> Design:
        """The columns of the Gram matrix. A copy of them saves reading the others at every step."""
        count = self.geometry.leading
        return self.design if count == self.design.width else self.design.columns(slice(count))

    def no_gram(self, dtype: np.dtype) -> Array:
        return np.zeros((self.geometry.leading + self.geometry.intercept,) * 2, dtype)

    def whole_gram(self, dtype: np.dtype) -> Array:
        if dtype not in self._whole:
            self._whole[dtype] = self.no_gram(dtype)
            self.add_gram(self._whole[dtype], self.present, 1.0)
        return self._whole[dtype]

    def add_gram(self, total: Array, chosen: Array, sign: float) -> None:
        """Add the chosen rows' centred Gram matrix to the lower triangle of `total`."""
        geometry, rows = self.geometry, np.flatnonzero(chosen)
        if self.design.is_sparse and len(rows):
            total += sign * self.design.gram(self.price, geometry.centring, rows)
            return
        centre = geometry.intercept * geometry.moments.mean[: geometry.leading]
        add_centred_gram(total, self._leading, rows, self.price, centre, sign)


class BandGram:
    """The Gram matrix of one agent's rows in one class's band, as that band moves."""

    def __init__(self, blocks: Sequence[PricedRows]) -> None:
        self._blocks = blocks
        self._gram: Array | None = None
        self._bands: Sequence[Array] = []

    def of(self, bands: Sequence[Array], precision: Precision) -> Array:
        """Return its lower triangle: from the last one, all rows' or none, as is cheapest."""
        blocks, count = self._blocks, sum(map(np.count_nonzero, bands))
        dtype = np.dtype(np.float32 if precision is Precision.SINGLES else np.float64)
        outside = sum(np.count_nonzero(rows.present) for rows in blocks) - count
        gram, before = self._gram, self._bands
        changed = sum(map(np.count_nonzero, map(operator.xor, bands, before)))
        with np.errstate(over="ignore", invalid="ignore"):  # then the factorisation fails
            if gram is None or gram.dtype != dtype or changed >= min(count, outside):
                gram, before = blocks[0].no_gram(dtype), list(map(np.zeros_like, bands))
                if outside < count:
                    before = [rows.present for rows in blocks]
                    for rows in blocks:
                        gram += rows.whole_gram(dtype)
            for rows, band, was in zip(blocks, bands, before, strict=True):
                rows.add_gram(gram, band & ~was, 1.0)
                rows.add_gram(gram, was & ~band, -1.0)
        self._gram, self._bands = gram, bands
        return gram


def _factor(intercept: bool, curvature: float, gram: Array) -> Array | None:
    """Return L, where LLᵀ is the Hessian in centred columns; None if rounding has spoilt that."""
    with np.errstate(over="ignore"):
        hessian = gram * gram.dtype.type(curvature)
    ridge = penalised(np.ones(len(gram)), intercept)
    if intercept and not gram[-1, -1]:
        ridge[-1] = LOOSE_INTERCEPT**2
    hessian.flat[:: len(gram) + 1] += ridge
    return hessian if blas.cholesky(hessian) and np.isfinite(hessian.diagonal()).all() else None


def _solved(intercept: bool, curvature: float, right: Array, gram: Array) -> Array | None:
    factor, length = _factor(intercept, curvature, gram), norm(right) or 1.0
    return (
        None
        if factor is None
        else length * blas.cholesky_solve(factor, right / length).astype(float)
    )


def _inverse_factor(intercept: bool, curvature: float, gram: Array) -> Array | None:
    factor = _factor(intercept, curvature, gram)
    if factor is not None:
        blas.invert_triangle(factor)
    return factor


def _stacked(a: Array, b: Array) -> Array:
    return triangle(np.vstack([a, b]))


def _solved_by_qr(
    T: Coordinates, intercept: bool, curvature: float, right: Array, R: Array
) -> Array:
    lower = ridge_triangle(T, intercept, np.sqrt(curvature) * R).T
    return blas.cholesky_solve(np.ascontiguousarray(lower), right)


def _band_product(move: Array, rough: bool, design: Design, price: Array) -> Array:
    """Return AᵀWA·move, reading each piece of the rows from memory once."""
    total, width = np.zeros(design.size), design.width
    slopes = move[:width].astype(np.float32)
    for part, piece in design.pieces():
        X = abreast.in_singles(piece, rough)
        if X is None:
            total += piece.adjoint(price[part] * piece.scores(move))
            continue
        r = price[part] * (X @ slopes + move[-1] * design.intercept)
        total[:width] += r.astype(np.float32) @ X
        total[-1] += r.sum() * design.intercept
    return total


class Band:
    """One class's band over this worker's agents. Its caches last for one sweep of steps."""

    def __init__(self, blocks: Sequence[PricedRows], agents: int, classes: int) -> None:
        self.blocks = blocks
        self.geometry = blocks[0].geometry
        self._by_agent = partial(abreast.by_agent, agents=agents)
        self._classes = classes  # that are being trained side by side
        self._grams = list(map(BandGram, self._by_agent(blocks)))

    def direction(
        self,
        bands: list[Array],
        share: float,
        curvature: float,
        gradient: Array,
        precision: Precision,
    ) -> Task[Array | None]:
        """Return −H⁻¹·gradient, or None if it takes more precision.

        `bands` marks each block's rows in the band, which have this `share` of all the prices.
        """
        geometry = self.geometry
        if geometry.wide:
            return (yield from self._by_iteration(bands, share, curvature, gradient, precision))
        if precision is Precision.QR:
            return (yield from self._by_qr(bands, curvature, gradient))
        right = -geometry.centring.adjoint(gradient)
        solve = partial(_solved, geometry.intercept, curvature, right)
        step = yield from self._from_gram(bands, precision, solve)
        return None if step is None else geometry.centring.forward(step)

    def _from_gram(
        self, bands: list[Array], precision: Precision, conclude: Callable[[Array], Array | None]
    ) -> Task[Array | None]:
        grams = yield from abreast.work(
            partial(BandGram.of, precision=precision), self._grams, self._by_agent(bands)
        )
        size = sum(gram.nbytes for gram in grams)
        return (yield from abreast.merge(grams, operator.add, conclude, size))

    def _by_qr(self, bands: list[Array], curvature: float, gradient: Array) -> Task[Array]:
        T = self.geometry.T

        def factor(rows: PricedRows, band: Array) -> Array:
            return band_triangle(T, rows.design, rows.price, np.flatnonzero(band))

        by_block = yield from abreast.work(factor, self.blocks, bands)
        factors = [reduce(_stacked, each) for each in self._by_agent(by_block)]
        solve = partial(_solved_by_qr, T, self.geometry.intercept, curvature, -T.adjoint(gradient))
        size = sum(R.nbytes // 2 for R in factors)
        return T.forward((yield from abreast.merge(factors, _stacked, solve, size)))

    def _products(
        self, bands: list[Array], share: float, rough: bool
    ) -> Task[Callable[[Array], Task[list[Array]]]]:
        """Return a task that multiplies by each block's AᵀWA over its band."""
        inside = [np.flatnonzero(band) for band in bands]
        prices = [rows.price[band] for rows, band in zip(self.blocks, inside, strict=True)]

        def in_a_shared_pass(move: Array) -> Task[list[Array]]:
            parts = zip(inside, prices, (yield from abreast.scores(move, rough=rough)), strict=True)
            weighted = [Coefficients(band, price * q[band]) for band, price, q in parts]
            return (yield from abreast.adjoint(weighted, rough=rough))

        if share == 1 or share * self._classes > _MOST_COPIED:
            return in_a_shared_pass
        copies = yield from abreast.work(
            lambda rows, band: rows.design.take(band), self.blocks, inside
        )
        return lambda move: abreast.work(partial(_band_product, move, rough), copies, prices)

    def _by_iteration(
        self,
        bands: list[Array],
        share: float,
        curvature: float,
        gradient: Array,
        precision: Precision,
    ) -> Task[Array]:
        """Take truncated conjugate gradients: a sum the size of x for each iteration."""
        geometry = self.geometry
        ridge = penalised(np.ones(geometry.size), geometry.intercept)
        forward, backward = yield from self._preconditioner(bands, share, curvature, precision)
        products = yield from self._products(bands, share, precision is Precision.SINGLES)

        def product(v: Array) -> Task[Array]:
            move = forward(v)
            from_rows = yield from abreast.total((yield from products(move)))
            return backward(ridge * move + curvature * from_rows)

        right = -backward(gradient)
        solution = yield from conjugate_gradients(product, right, _FORCING * norm(right))
        return forward(solution.step if solution.step.any() else right)

    def _preconditioner(
        self, bands: list[Array], share: float, curvature: float, precision: Precision
    ) -> Task[tuple[Callable[[Array], Array], Callable[[Array], Array]]]:
        """Return products with P and Pᵀ, where PPᵀ is near H⁻¹. Without BLAS: all must agree."""
        geometry, inverse = self.geometry, None
        if geometry.leading:
            invert = partial(_inverse_factor, geometry.intercept, curvature)
            inverse = yield from self._from_gram(bands, precision, invert)
        if inverse is None:
            by_block = yield from abreast.work(
                lambda rows, band: rows.design.squares(rows.price * band), self.blocks, bands
            )
            diagonal = 1 + _JACOBI_SHARE * curvature * (yield from abreast.total(by_block))
            scaled = partial(np.multiply, 1 / np.sqrt(diagonal))
            return scaled, scaled
        squares = np.append(geometry.moments.squares, np.zeros(int(geometry.intercept)))
        scale = 1 / np.sqrt(
            1 + curvature * share * geometry.prices / geometry.moments.weight * squares
        )
        exact = np.r_[: geometry.leading, geometry.size - geometry.intercept : geometry.size]

        def times(subscripts: str, v: Array) -> Array:
            product = scale * v
            product[exact] = np.einsum(subscripts, inverse, v[exact].astype(inverse.dtype))
            return product

        return (
            lambda v: geometry.centring.forward(times("ij,i->j", v)),
            lambda g: times("ij,j->i", geometry.centring.adjoint(g)),
        )
