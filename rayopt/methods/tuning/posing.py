"""The problem as a scheme is given it: perhaps whitened, and with its costs scaled.

The monitor keeps the costs as they were, and is handed the estimates in its own coordinates. So
nothing here has any bearing on a verdict.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rayopt.constraints.region import Region
from rayopt.errors import InputError
from rayopt.methods.base import Monitor
from rayopt.methods.block import CostBlock
from rayopt.methods.scheme import Estimates, Scheme
from rayopt.methods.tuning.costs import Scaled, Whitened, Whitening, times
from rayopt.numerics.arrays import DENSE_LIMIT, FLAT, Array
from rayopt.numerics.krylov import CurvatureRange
from rayopt.runtime.rounds import Rounds, Team


def require_narrow(size: int) -> None:
    if size > DENSE_LIMIT:
        raise InputError(
            f"whiten shares a d×d matrix, so it takes at most {DENSE_LIMIT:,} unknowns, and there "
            f"are {size:,}. Leave it out."
        )


def _whitening_of_mean(count: int, resolution: float, total: Array) -> Whitening:
    return Whitening.of(total / count, max(resolution, FLAT))


def _whitened_block(block: CostBlock, whitening: Whitening) -> CostBlock:
    costs = [Whitened(cost, whitening) for cost in block.costs]
    regions = block.regions and [
        region.mapped(whitening.matrix, [Whitened(cost, whitening) for cost in region.curved])
        for region in block.regions
    ]
    return CostBlock(costs, block.names, regions)


def _weighted_region(region: Region, factors: Array) -> Region:
    linear, curved = np.split(factors, [len(region.b)])
    return region.weighted(linear, list(map(Scaled, region.curved, curved)))


@dataclass(frozen=True)
class Posed:
    """The costs and the start for a scheme, and how they were made from the monitor's."""

    block: CostBlock
    x: Array
    curvatures: CurvatureRange  # of the total cost at the start
    monitor: Monitor
    standardised: bool  # if not, `curvatures` are of the Hessian over its diagonal
    whitening: Whitening | None = None
    scale: float = 1.0
    factors: Array | float = 1.0  # by which the constraints have been multiplied

    @property
    def expected(self) -> CurvatureRange:
        """The total cost's curvatures, as they are likely to be near the optimum."""
        return self.monitor.expected(self.curvatures)

    def typical(self) -> CostBlock:
        """Return smooth costs that curve as these do for most of a run, before any scaling."""
        block = self.monitor.typical()
        return block if self.whitening is None else _whitened_block(block, self.whitening)

    def whitened(self, team: Team, resolution: float) -> Rounds["Posed"]:
        """Change to coordinates in which the mean cost's Hessian at the start is the identity."""
        size, typical = self.block.size, self.typical()
        whitening = yield from team.merge(
            typical.each(lambda i: typical.costs[i].hessian(self.x[i]), (size, size)),
            operator.add,
            partial(_whitening_of_mean, team.count, resolution),
            8 * size**2 * len(team),
        )
        return replace(
            self,
            block=_whitened_block(self.block, whitening),
            x=times(self.x, whitening.inverse),
            curvatures=CurvatureRange(team.count, team.count),
            whitening=whitening,
        )

    def scaled(self, scale: float, normal: float | None = None) -> "Posed":
        """Multiply the costs by `scale`, and give each agent's constraints the norm `normal`."""
        block, regions, factors = self.block, self.block.regions, self.factors
        if regions and normal:
            by_agent = [normal * r.normalising(x) for r, x in zip(regions, self.x, strict=True)]
            regions = list(map(_weighted_region, regions, by_agent))
            factors = np.concatenate(by_agent)
        return replace(
            self,
            block=CostBlock([Scaled(cost, scale) for cost in block.costs], block.names, regions),
            curvatures=CurvatureRange(*(scale * end for end in self.curvatures)),
            scale=scale,
            factors=factors,
        )

    def restored(self, seen: Estimates) -> Estimates:
        """Return a scheme's estimates as the monitor's costs have them."""
        x, slopes, multipliers = seen.x, seen.slopes, seen.multipliers
        if self.whitening is not None:
            x = times(x, self.whitening.matrix)
            slopes = None if slopes is None else times(slopes, self.whitening.inverse)
        slopes = None if slopes is None else slopes / self.scale
        if len(multipliers):
            multipliers = multipliers * self.factors / self.scale
        return Estimates(seen.t, x, multipliers, slopes)


class PosedScheme(Scheme[Any]):
    """A scheme that runs on a posed problem, and reports on the original one."""

    def __init__(
        self, inner: Scheme[Any], posed: Posed, settings: dict[str, object] | None = None
    ) -> None:
        """`settings` are those that were chosen for it, by their keys in a workload."""
        self.inner = inner
        self.posed = posed
        self.settings = settings
        self.state = inner.state
        self.check_every = inner.check_every
        self.inexact = inner.inexact

    def setup(self) -> Rounds[None]:
        return self.inner.setup()

    def step(self) -> Rounds[None]:
        return self.inner.step()

    def estimates(self) -> Estimates:
        return self.posed.restored(self.inner.estimates())

    def remedy(self) -> str:
        return self.inner.remedy()

    def adopt(self, old: Mapping[str, Any]) -> Rounds[None]:
        if self.settings is None:
            yield from self.inner.adopt(old)
        else:  # all but the estimates belongs to other gains
            self.state.y = self.state.y | {"x": old["y"]["x"]}

    def costs_changed(self) -> None:
        self.inner.costs_changed()

    @property
    def suspect(self) -> bool:
        return self.inner.suspect

    def value_estimates(self) -> Array | None:
        values = self.inner.value_estimates()
        return None if values is None else values / self.posed.scale

    def edge_weights(self) -> Array | None:
        return self.inner.edge_weights()

    def outputs(self) -> dict[str, Array]:
        return self.inner.outputs()

    def details(self) -> dict[str, object]:
        details = self.inner.details()
        return details if self.settings is None else details | {"settings": self.settings}
