"""The methods as the driver holds them: settings that become a solver on each worker."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rayopt.baselines.base import Baseline
from rayopt.baselines.neighbours import Conditions, Mixing, Neighbours
from rayopt.flows import PenalizedGradient
from rayopt.methods.advice import Advice
from rayopt.methods.base import LocalProblem, Method, Solver
from rayopt.methods.consensus.accelerated import AcceleratedConsensus, OptimalValueConsensus
from rayopt.methods.consensus.base import TriggeredConsensus
from rayopt.methods.consensus.gains import Gains
from rayopt.methods.discrete import Discrete
from rayopt.methods.integrating.continuous import Continuous
from rayopt.methods.integrating.flowing import FlowPlan, Messaging
from rayopt.methods.integrating.sampled import Sampled
from rayopt.methods.iteration import Iteration, Posing
from rayopt.methods.live.iteration import LiveIteration
from rayopt.methods.live.scheme import Live
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.newton.proximal import ProximalNewton
from rayopt.methods.scheme import Scheme
from rayopt.methods.stopping.verdict import Goal
from rayopt.methods.tuning.posing import Posed, PosedScheme
from rayopt.methods.tuning.request import Request
from rayopt.methods.tuning.settings import as_keys, constraint_norm, tuned
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.relay import Trees
from rayopt.triggers.rules import Periodic

_FLOW_SHARES = "each agent's {} with its neighbours; sums the size of x with the driver"
_CONSENSUS_SHARES = (
    "each agent's estimate with its neighbours; in every round, sums the size of x over the whole "
    "network"
)
_WHITENING_SHARES = "; to whiten, a d×d matrix from each agent, once, and a factor of their sum"
# In place of the flow's own advice, since a larger rho would only undo the scale that was chosen.
_AS_NEAR_AS_IT_GETS = (
    "The penalized gradient flow ends near the optimum, not on it, and to end ten times nearer it "
    "takes ten times the rounds. Use saddle-point, which is exact."
)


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
    advice: Advice
    messaging: Messaging | None = None
    settling: float | None = None  # ε of the settling rule, if the optimal value is wanted
    whiten: bool = False

    name = "consensus"

    def __post_init__(self) -> None:
        self.shares = _CONSENSUS_SHARES + _WHITENING_SHARES * self.whiten

    def _scheme(self, team: Team, posed: Posed) -> Scheme[Any]:
        common = self.gains, team, posed.block, posed.x, posed.curvatures
        if self.messaging:
            return TriggeredConsensus(*common, self.messaging)
        if self.settling:
            return OptimalValueConsensus(*common, self.settling)
        return AcceleratedConsensus(*common)

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        def scheme(posed: Posed) -> Rounds[PosedScheme]:
            yield from ()
            return PosedScheme(self._scheme(team, posed), posed)

        return Iteration(team, problem, self.goal, Posing(True, self.whiten), scheme, self.advice)


@dataclass
class NamedFlow(Method):
    goal: Goal
    plan: FlowPlan
    advice: Advice
    messaging: Messaging | None = None
    standardise: bool = False
    whiten: bool = False
    scale: float | Request | None = None  # of the costs; or what is to be chosen with it
    live: bool = False

    def __post_init__(self) -> None:
        self.name = self.plan.flow.name
        self.shares = _FLOW_SHARES.format(" and ".join(self.plan.flow.sends))
        self.shares += _WHITENING_SHARES * self.whiten

    def _scheme(self, team: Team, plan: FlowPlan, posed: Posed) -> Scheme[Any]:
        messaging = self.messaging
        if messaging is None:
            return Continuous(plan, team, posed.block, posed.x)
        if posed.standardised and (self.scale is not None or self.whiten):
            plan = replace(plan, mean_least=posed.expected.least / team.count or None)
        if self.scale is not None and messaging.trigger == Periodic():
            messaging = replace(messaging, trigger=Periodic(plan.step))  # one message to a step
        return (Live if self.live else Sampled)(plan, team, posed.block, posed.x, messaging)

    def _set_up(self, team: Team, posed: Posed) -> Rounds[PosedScheme]:
        plan, scale, settings = self.plan, self.scale, None
        if isinstance(scale, Request):
            chosen = yield from tuned(team, plan, scale, posed)
            plan, scale = chosen or (plan, None)
            settings = as_keys(chosen, posed) if chosen else None
        if scale is not None:
            posed = posed.scaled(scale, constraint_norm(plan))
        scheme = PosedScheme(self._scheme(team, plan, posed), posed, settings)
        if settings and isinstance(plan.flow, PenalizedGradient):
            scheme.inexact = _AS_NEAR_AS_IT_GETS
        return scheme

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        posing = Posing(self.standardise, self.whiten, steered=self.scale is None)
        kind = LiveIteration if self.live else Iteration
        solver = kind(team, problem, self.goal, posing, partial(self._set_up, team), self.advice)
        if isinstance(self.scale, Request):
            solver.first_format = 3  # until then, a name ran with the default gains
        return solver


@dataclass
class BaselineRun(Method):
    goal: Goal
    baseline: Baseline
    mixing: Mixing
    conditions: Conditions
    caveat: str | None
    advice: Advice
    posing: Posing
    scale: float | None = None  # of the costs

    def __post_init__(self) -> None:
        self.name = self.baseline.name
        self.shares = _FLOW_SHARES.format(self.baseline.shares)
        self.shares += _WHITENING_SHARES * self.posing.whiten
        self.needs_rows = self.baseline.minibatches

    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]:
        def scheme(posed: Posed) -> Rounds[PosedScheme]:
            yield from ()
            if self.scale is not None:
                posed = posed.scaled(self.scale)
            agents = Neighbours(team, posed.block, self.mixing, self.conditions)
            agents.pooled_least = posed.curvatures.least / team.count
            return PosedScheme(Discrete(self.baseline, agents, posed.x, self.caveat), posed)

        problem = replace(problem, hessians=self.baseline.hessians)
        return Iteration(team, problem, self.goal, self.posing, scheme, self.advice)
