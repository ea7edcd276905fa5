"""The change of coordinates that centres and scales the columns."""

from dataclasses import dataclass, replace

import numpy as np

from rayopt.numerics.arrays import FLAT, Array, dot
from rayopt.numerics.moments import Moments

# With no intercept, a constant column has no spread to be scaled by. It gets this share of its
# mean square instead, which keeps T invertible.
_LEAST_SPREAD = 1e-12


@dataclass(frozen=True)
class Coordinates:
    """x = shift + Tz with T = diag(scale) + left·rightᵀ.

    The diagonal scales the columns and the rank-one term centres them, so applying T costs O(d)
    and leaves sparse data sparse. Methods take one vector or a block of rows. Where the unknowns
    are several `sets` end to end, as a multinomial's are, T has one such block for each.
    """

    scale: Array
    left: Array
    right: Array
    shift: Array
    sets: int = 1

    @classmethod
    def identity(cls, size: int) -> "Coordinates":
        return cls.scaling(np.ones(size))

    @classmethod
    def scaling(cls, curvature: Array) -> "Coordinates":
        """The coordinates in which a Hessian with this diagonal has ones there."""
        zeros = np.zeros(len(curvature))
        return cls(1 / jacobi_weights(curvature), zeros, zeros, zeros)

    @classmethod
    def standardising(cls, moments: Moments, *, scaled: bool = True) -> "Coordinates":
        """Centre and scale the columns. Without `scaled`, all but the intercept share one scale."""
        mean = moments.mean
        centred = moments.squares + moments.ridge
        of_mean = moments.weight * mean**2
        constant = np.flatnonzero((centred == 0) & (mean != 0))
        if not scaled and centred.any():
            centred = np.where(centred > 0, centred.max(), 0.0)
        if len(constant):
            # A constant, unpenalised column acts as the intercept and absorbs the others' means.
            pivot = constant[-1]
            centred[constant] = of_mean[constant]
            scale = 1 / jacobi_weights(centred)
            unit = np.arange(len(mean)) == pivot
            left = unit / mean[pivot]
            return cls(scale, left, np.where(unit, 0.0, -mean * scale), moments.target * left)
        if not scaled:
            return cls.scaling(np.full(len(mean), (centred + of_mean).max()))
        # With no intercept the Hessian is near diag(centred) + weight·mean·meanᵀ: take its root.
        plain = cls.scaling(np.maximum(centred, _LEAST_SPREAD * of_mean))
        u = np.sqrt(moments.weight) * mean * plain.scale
        root = np.sqrt(1 + dot(u, u))
        return replace(plain, left=-plain.scale * u / (root * (root + 1)), right=u)

    @property
    def intercepts(self) -> Array:
        """The unknowns that absorb the others' means: one for each set, or none."""
        absorbing = np.flatnonzero(self.left)
        return absorbing if len(absorbing) == self.sets < len(self.left) else absorbing[:0]

    def keeps_zeros(self, unknowns: Array) -> bool:
        """Whether these unknowns are only scaled."""
        return not (self.left[unknowns].any() or self.shift[unknowns].any())

    def among(self, unknowns: Array) -> "Coordinates":
        """The coordinates of some unknowns, the others being zero. They must include `left`'s."""
        scale, left, right, shift = (part[unknowns] for part in self._parts)
        return Coordinates(scale, left, right, shift)

    @property
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        return self.scale, self.left, self.right, self.shift

    def tiled(self, sets: int) -> "Coordinates":
        """These coordinates for each of several sets of unknowns."""
        scale, left, right, shift = (np.tile(part, sets) for part in self._parts)
        return Coordinates(scale, left, right, shift, sets)

    def of_one_set(self) -> "Coordinates":
        return self.among(np.arange(len(self.scale) // self.sets))

    def _along(self, rows: Array, direction: Array) -> Array:
        """The inner product within each set, in a shape that multiplies that set's unknowns."""
        if self.sets == 1:
            return np.einsum("...i,i->...", rows, direction)[..., None]
        size = len(direction) // self.sets
        by_set = rows.reshape(*rows.shape[:-1], self.sets, size)
        products = np.einsum("...ki,ki->...k", by_set, direction.reshape(self.sets, size))
        return products.repeat(size, axis=-1)

    def forward(self, z: Array) -> Array:
        """Tz: a displacement, in the user's units."""
        return z * self.scale + self._along(z, self.right) * self.left

    def adjoint(self, g: Array) -> Array:
        """Tᵀg: a gradient, or rows of data, in these coordinates.

        The mean is subtracted before the scaling, since that subtraction is exact when the mean
        dwarfs the spread.
        """
        return (g + self._along(g, self.left) * (self.right / self.scale)) * self.scale

    def unadjoint(self, g: Array) -> Array:
        """T⁻ᵀg: a gradient in these coordinates, in the user's units again."""
        left = self.left / self.scale
        return (
            g - self._along(g, left) / (1 + self._along(left, self.right)) * self.right
        ) / self.scale

    def adjoint_magnitude(self, magnitudes: Array) -> Array:
        """|T|ᵀ·magnitudes: the size of the terms that `adjoint` adds up."""
        through_means = self._along(magnitudes, np.abs(self.left)) * np.abs(self.right)
        return magnitudes * self.scale + through_means

    def congruent(self, H: Array) -> Array:
        """TᵀHT."""
        return self.adjoint(self.adjoint(H).T)

    def diagonal(self, of_H: Array, H_left: Array) -> Array:
        """The diagonal of TᵀHT, from that of H and from H·left.

        An entry that centring has cancelled to rounding gets the value that the scaling aimed at.
        Scaling by the rounding itself would turn a constant column's noise into a direction.
        """
        scaled = self.scale**2 * of_H
        mixed = self.right * (2 * self.scale * H_left + self.right * dot(self.left, H_left))
        total = scaled + mixed
        return np.where(total > FLAT * scaled, total, scaled / self.cancellation() ** 2)

    def cancellation(self) -> Array:
        """How much centring magnifies each column's rounding: its mean over its deviation."""
        lever = max(np.abs(self.left / self.scale).max(), 1.0)
        return np.maximum(np.abs(self.right) * lever, 1.0)

    def point(self, z: Array) -> Array:
        return self.shift + self.forward(z)

    def locate(self, x: Array) -> Array:
        """The z for which `point` gives x."""
        z = (x - self.shift) / self.scale
        left = self.left / self.scale
        return z - self._along(z, self.right) / (1 + self._along(left, self.right)) * left


def jacobi_weights(diagonal: Array) -> Array:
    """The root of a Hessian's diagonal, with a typical value where that is zero or not finite."""
    usable = np.isfinite(diagonal) & (diagonal > 0)
    typical = np.median(diagonal[usable]) if usable.any() else 1.0
    return np.sqrt(np.where(usable, diagonal, typical))
