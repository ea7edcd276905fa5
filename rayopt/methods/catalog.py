"""The methods as the driver holds them: settings that become a solver on each worker."""

from dataclasses import dataclass, replace
from typing import Any

from rayopt.baselines.base import Baseline
from rayopt.baselines.neighbours import Conditions, Mixing, Neighbours
from rayopt.methods.base import LocalProblem, Method, Solver
from rayopt.methods.block import CostBlock
from rayopt.methods.consensus.accelerated import AcceleratedConsensus, OptimalValueConsensus
from rayopt.methods.consensus.base import TriggeredConsensus
from rayopt.methods.consensus.gains import Gains
from rayopt.methods.discrete import Discrete
from rayopt.methods.integrating.continuous import Continuous
from rayopt.methods.integrating.flowing import FlowPlan, Messaging
from rayopt.methods.integrating.sampled import Sampled
from rayopt.methods.iteration import Iteration
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.newton.proximal import ProximalNewton
from rayopt.methods.scheme import Scheme
from rayopt.methods.stopping.verdict import Goal
from rayopt.numerics.arrays import Array
from rayopt.numerics.krylov import CurvatureRange
from rayopt.runtime.rounds import Team
from rayopt.runtime.rounds.relay import Trees

_FLOW_SHARES = "each agent's {} with its neighbours; sums the size of x with the driver"


@dataclass
class Newton(Method):
    goal: Goal
    trees: Trees | None = None  # along which its sums go, if there is a network

    merges = True
    shares = "sums over each agent's rows, up to a d×d factor, with the driver"

    def __post_init__(self) -> None:
        self.name = "newton" if self.trees is None else "tree-newton"

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        if problem.lasso:
            return ProximalNewton(team, problem, self.goal)
        return NewtonSolver(team, problem, self.goal)

    def told(self, shares: str) -> str:
        if self.trees is None:
            return shares
        return shares.replace("with the driver", "with its neighbours on a spanning tree")


@dataclass
class SelfTuning(Method):
    goal: Goal
    gains: Gains
    messaging: Messaging | None = None
    settling: float | None = None  # ε of the settling rule, if the optimal value is wanted

    name = "consensus"
    shares = (
        "each agent's estimate with its neighbours; in every round, sums the size of x over the "
        "whole network"
    )

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        def scheme(block: CostBlock, x: Array, curvatures: CurvatureRange) -> Scheme[Any]:
            common = self.gains, team, block, x, curvatures
            if self.messaging:
                return TriggeredConsensus(*common, self.messaging)
            if self.settling:
                return OptimalValueConsensus(*common, self.settling)
            return AcceleratedConsensus(*common)

        advice = "A better connected graph needs fewer rounds."
        way_out = "If neighbours may share d×d factors, tree-newton is exact on the same graph."
        return Iteration(team, problem, self.goal, True, scheme, advice, way_out)


@dataclass
class NamedFlow(Method):
    goal: Goal
    plan: FlowPlan
    messaging: Messaging | None = None
    standardise: bool = False

    def __post_init__(self) -> None:
        self.name = self.plan.flow.name
        self.shares = _FLOW_SHARES.format(" and ".join(self.plan.flow.sends))

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        def scheme(block: CostBlock, x: Array, curvatures: CurvatureRange) -> Sampled | Continuous:
            if self.messaging:
                return Sampled(self.plan, team, block, x, self.messaging)
            return Continuous(self.plan, team, block, x)

        advice = "The consensus method tunes itself, and usually needs far fewer rounds."
        return Iteration(team, problem, self.goal, self.standardise, scheme, advice)


@dataclass
class BaselineRun(Method):
    goal: Goal
    baseline: Baseline
    mixing: Mixing
    standardise: bool
    conditions: Conditions
    caveat: str | None

    def __post_init__(self) -> None:
        self.name = self.baseline.name
        self.shares = _FLOW_SHARES.format(self.baseline.shares)
        self.needs_rows = getattr(self.baseline, "minibatches", False)

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        def scheme(block: CostBlock, x: Array, curvatures: CurvatureRange) -> Discrete:
            agents = Neighbours(team, block, self.mixing, self.conditions)
            agents.pooled_least = curvatures.least / team.count
            return Discrete(self.baseline, agents, x, self.caveat)

        problem = replace(problem, hessians=self.baseline.hessians)
        return Iteration(team, problem, self.goal, self.standardise, scheme, "Try another step.")
