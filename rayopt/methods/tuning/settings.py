"""A flow's settings, chosen once during set-up from the spectrum and the costs' curvatures."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.flows import AdaptivePrimalDual, DiminishingGradient, Flow, PenalizedGradient
from rayopt.methods.integrating.continuous import Continuous
from rayopt.methods.integrating.flowing import FlowPlan
from rayopt.methods.integrating.probing import reads_hessian
from rayopt.methods.tuning.decay import Curvatures, Decay, representative
from rayopt.methods.tuning.posing import Posed
from rayopt.methods.tuning.request import Request, gains_of
from rayopt.methods.tuning.search import Choice, fastest, rounded
from rayopt.numerics.arrays import Array, row_squares
from rayopt.numerics.krylov import CurvatureRange, lanczos, total_product
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Noted

_LANCZOS_STEPS = 40  # the ends of a spectrum show by then, well enough to tune by
_TUNED_CONDITION = 1e8  # past this, gains for the flattest direction would stall all the others
_CURVATURE_GRID = 1.25  # ratios of curvatures are rounded to its powers; the rate hardly notices
_FLAT_AGENT = 0.03  # of the mean cost's least curvature: an agent's own damps nothing below this
_MARGIN = 1.05  # on the spectrum, for three digits and for modes that lie between those sampled
_WEIGHT_GROWTH = 0.05  # the share by which adaptive weights may grow under a fixed step
_RINGING = 4  # by which a long step and a moving mean may add to the disagreement's energy
_NORMAL = 0.5  # the constraints' norm, over λ_N: their multipliers then keep up with the network's
_DAMPED_STEP = 1.0  # over λ_N: the longest step of pure diffusion at which no mode changes sign
_PATIENCE = 150_000  # steps in which a penalized flow may meet tol: most of the default rounds
_AFFORDABLE_RATE = 1e-3  # e-folds in a step where it cannot, so that it rests after some 30,000
_BIAS_SHARE = 0.25  # of tol, that a penalty may leave
# Robbins and Monro: under the gain c/t the error falls as 1/t only if c·curvature exceeds 1.
_DIMINISHING_GAIN = 2.0
_UNSTABLE = "No settings were found with which {} is sure to be stable here, so none were chosen."


class Tuned(NamedTuple):
    plan: FlowPlan  # with its blanks filled in
    scale: float | None  # of the costs


class Survey(NamedTuple):
    """The greatest values over all agents."""

    flatness: float  # the least curvature, negated
    most: float
    varying: float  # whether a curvature changes from place to place
    constrained: float
    curved_constraints: float
    gradient: float  # squared, at the start
    distance: float  # squared: of a start from the mean start, and from the constraints
    weakness: float  # of an edge: one over its weight


def constraint_norm(plan: FlowPlan) -> float:
    """Return the norm to which each agent's constraints are scaled, once its costs are."""
    return _NORMAL * float(np.abs(plan.modes).max(initial=0.0) or 1.0)


def _surveyed(team: Team, posed: Posed, mean: Array) -> Array:
    """Return a row of `Survey` for each agent here."""
    block, typical, x = posed.block, posed.typical(), posed.x
    least, most = typical.curvature(x).T
    varying = [not cost.without_l1()[0].quadratic for cost in block.costs]
    distance, counts, curved = row_squares(x - mean), np.zeros(len(x)), np.zeros(len(x))
    for i, region in enumerate(block.regions or ()):
        outside = np.maximum(region.values(x[i]), 0) ** 2 / region.normal_squares(x[i])
        distance[i] += outside.sum()
        counts[i], curved[i] = region.count, len(region.curved)
    weakness = np.full(len(x), (1 / team.links[0].weights).max(initial=0.0))
    gradient = row_squares(typical.gradient(x))
    return np.column_stack([-least, most, varying, counts, curved, gradient, distance, weakness])


def _on_grid(ratio: float, rounding: np.ufunc) -> float:
    return float(_CURVATURE_GRID ** rounding(math.log(ratio, _CURVATURE_GRID)))


def _relative_curvatures(survey: Survey, mean_least: float) -> Curvatures:
    """Return the curvatures in units of the mean cost's least, rounded outwards."""
    least, most = -survey.flatness / mean_least, max(survey.most / mean_least, 1.0)
    least = _on_grid(min(least, 1.0), np.floor) if least > _FLAT_AGENT else 0.0
    return Curvatures(1.0, least, _on_grid(most, np.ceil), steady=not survey.varying)


def _for_an_inexact_flow(flow: Flow, decay: Decay, step: float | None, tol: float) -> Choice:
    """Such a flow has no rate at which it nears the optimum, so it has a rule of its own."""
    sizes = np.abs(decay.eigenvalues or (1.0,))
    coupling = flow.rho if isinstance(flow, PenalizedGradient) else 1.0
    step = step or rounded(_DAMPED_STEP / (coupling * sizes.max()))
    if isinstance(flow, DiminishingGradient):
        return Choice(flow, _DIMINISHING_GAIN, step)
    # It rests about scale·curvature/(ρλ₂) from the optimum, and its scale is its rate.
    accurate = _BIAS_SHARE * tol * coupling * sizes.min() / decay.curvatures.most
    in_reach = accurate * step * _PATIENCE > -math.log(tol)
    return Choice(flow, accurate if in_reach else _AFFORDABLE_RATE / step, step)


def _adaptive_gain(survey: Survey, scale: float, sizes: Array, count: int) -> float:
    """Return a gain with which no weight outgrows the step.

    A force F on the mode λ gives ∫(‖e‖² + ‖ė‖²) ≤ ‖F‖²(1 + 1/λ²)/(2a) on an edge of weight a, and a
    weight grows by the gain times that.
    """
    stiffness = scale * survey.most + sizes.max()
    force = count * (scale**2 * survey.gradient + stiffness**2 * survey.distance)
    energy = _RINGING * force * (1 + 1 / sizes.min() ** 2) * survey.weakness / 2
    return rounded(_WEIGHT_GROWTH / (survey.weakness * energy)) if energy > 0 else 0.0


def _chosen(
    plan: FlowPlan, request: Request, expected: CurvatureRange, count: int, row: Array
) -> Tuned | None:
    """Choose from the agents' `Survey`. Return None if nothing is sure to be stable."""
    survey, flow = Survey(*row.tolist()), plan.flow
    most = survey.most or 1.0
    mean_least = max(expected.least / count or most, most / _TUNED_CONDITION)
    stretch = _MARGIN * (1 + _WEIGHT_GROWTH * flow.adapts)
    if survey.constrained:
        stretch *= math.hypot(1, _NORMAL)
    decay = Decay(
        representative(plan.modes),
        _relative_curvatures(survey, mean_least),
        plan.integrator or "implicit",
        request.clock,
        stretch,
        plan.switch_period is not None,
        request.outline,
    )
    step = request.period or plan.step
    choice: Choice | None
    inexact = isinstance(flow, PenalizedGradient | DiminishingGradient)
    if inexact:
        choice = _for_an_inexact_flow(flow, decay, step, request.tol)
    else:
        choice = fastest(flow, request.gains, decay, step)
    if choice is None:
        return None
    flow, scale = choice.flow, rounded(choice.scale / mean_least)
    if isinstance(flow, AdaptivePrimalDual) and "gain" in request.gains:
        sizes = np.abs(decay.eigenvalues or (1.0,))
        flow = replace(flow, gain=_adaptive_gain(survey, scale, sizes, count))
    # A step is left to follow what may stiffen by no known limit, or is not modelled here.
    given_growth = flow.adapts and "gain" not in request.gains
    unmodelled = inexact and decay.integrator != "implicit"
    follows = survey.curved_constraints or given_growth or unmodelled
    step = plan.step or (None if follows else choice.step)
    return Tuned(replace(plan, flow=flow, integrator=decay.integrator, step=step), scale)


def _as_it_would_run(team: Team, plan: FlowPlan, posed: Posed) -> Rounds[Tuned | None]:
    """Write down the integrator and the step that a flow finds for itself, if they will stay.

    One that divides by its Hessian runs alike at any scale, so there is nothing more to choose.
    """
    trial = Continuous(plan, team, posed.block, posed.x)
    yield from trial.setup()
    if not trial.linear:
        return None
    return Tuned(replace(plan, integrator=trial.integrator.name, step=rounded(trial.state.h)), None)


def tuned(team: Team, plan: FlowPlan, request: Request, posed: Posed) -> Rounds[Tuned | None]:
    """Choose what the request leaves open. Return None if the flow is to run as it stands.

    One worker chooses for all, since another processor might round a search to another end.
    """
    if reads_hessian(plan.flow):
        return (yield from _as_it_would_run(team, plan, posed))
    mean = (yield from team.sum(posed.x)) / team.count
    if not posed.standardised:
        local = partial(posed.typical().hessian_product, mean)
        product = total_product(team, local, np.ones(len(mean)))
        posed = replace(posed, curvatures=(yield from lanczos(product, len(mean), _LANCZOS_STEPS)))
    rows = _surveyed(team, posed, mean)
    light = replace(plan, initial={}, disturbance=None)  # for the way to that worker and back
    choose = partial(_chosen, light, request, posed.expected, team.count)
    chosen = yield from team.merge(list(rows), np.maximum, choose, rows.nbytes)
    if chosen is None:
        team.announce(Noted(_UNSTABLE.format(plan.flow.name)))
        return None
    whole = replace(chosen.plan, initial=plan.initial, disturbance=plan.disturbance)
    return Tuned(whole, chosen.scale)


def as_keys(chosen: Tuned, posed: Posed) -> dict[str, object]:
    """Return the settings that repeat a run, by their dotted keys in a workload."""
    plan = chosen.plan
    keys = {
        "method.name": plan.flow.name,
        **{f"method.{name}": value for name, value in gains_of(plan.flow).items()},
        "integrator.name": plan.integrator,
        "integrator.step": plan.step,
        "run.cost_scale": chosen.scale,
        "run.standardize": posed.standardised,
        "run.whiten": None if posed.whitening is None else True,
    }
    return {key: value for key, value in keys.items() if value is not None}
