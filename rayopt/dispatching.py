"""`rayopt.dispatch`: each unit's output, and the prices of power and gas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.arrays import Array, as_array
from rayopt.costs import Cost
from rayopt.errors import InputError
from rayopt.models.dispatch import DualCost, Unit, require_capacity, three_layers
from rayopt.result import Result
from rayopt.solve import solve


@dataclass(frozen=True)
class Dispatch:
    outputs: Array  # in the order of the units, each from that unit's own idea of the prices
    power_price: float
    gas_price: float
    cost: float
    result: Result

    @property
    def status(self) -> str:
        return self.result.status


def dual_costs(units: Sequence[Unit], power_demand: float, gas_demand: float) -> list[Cost]:
    if not units or not all(isinstance(unit, Unit) for unit in units):
        raise InputError("Give a list of rayopt.Unit, one for each agent.")
    demand = as_array("The demands", [power_demand, gas_demand], 1)
    require_capacity(units, demand)
    return [DualCost(unit, demand / len(units)) for unit in units]


def read_dispatch(units: Sequence[Unit], result: Result) -> Dispatch:
    """The dispatch at a run's prices, which is also written into the result's summary."""
    outputs = [unit.output(prices) for unit, prices in zip(units, result.states, strict=True)]
    cost = sum(unit.cost(output) for unit, output in zip(units, outputs, strict=True))
    rows = [
        {"name": unit.name or f"{unit.kind} {k}", "kind": unit.kind, "output": output}
        for k, (unit, output) in enumerate(zip(units, outputs, strict=True))
    ]
    if result.trajectory is not None:
        paths = zip(units, result.trajectory.swapaxes(0, 1), strict=False)
        result.output_trajectory = np.array([list(map(unit.output, own)) for unit, own in paths]).T
    power, gas = result.x.tolist()
    result.summary |= {"cost": cost, "prices": {"power": power, "gas": gas}, "units": rows}
    return Dispatch(np.array(outputs), power, gas, cost, result)


def dispatch(
    units: Sequence[Unit],
    power_demand: float,
    gas_demand: float = 0.0,
    network: Any = None,
    **options: Any,
) -> Dispatch:
    """Meet both demands at the least cost. Unit k is agent k, and keeps its cost to itself.

    `network` is by default three linked rings: power, gas-fired and gas units. `options` go to
    `rayopt.solve`, so any exact flow can do the work.
    """
    costs = dual_costs(units, power_demand, gas_demand)
    network = three_layers(units) if network is None else network
    return read_dispatch(units, solve(costs, network, **options))
