"""Setting an SVM up for its method: newton, a method over a network, or the paper's own flow."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rayopt.constraints import Linear
from rayopt.constraints.region import Region
from rayopt.costs import Quadratic
from rayopt.errors import InputError
from rayopt.flows import AdaptiveSVM
from rayopt.linear.rows import Rows
from rayopt.linear.svm.band import Geometry, PricedRows
from rayopt.linear.svm.duality import DualityMonitor
from rayopt.linear.svm.multipliers import Sides, SvmMultipliers
from rayopt.linear.svm.newton import SvmNewton
from rayopt.linear.svm.soft_margin import Samples, SoftMargin, penalised
from rayopt.linear.training import Contest, Prepared, Training
from rayopt.losses.hinge import MarginLoss
from rayopt.methods.base import LocalProblem, Solver
from rayopt.methods.block import CostBlock
from rayopt.methods.catalog import NamedFlow
from rayopt.numerics.arrays import DENSE_LIMIT, Array
from rayopt.numerics.positive import FACTOR_LIMIT
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.events import Shared

_MATRIX_FREE = Shared("sums over each agent's rows, each the size of x, with the driver")
_ONE_BLOCK = Shared(
    "sums over each agent's rows, the size of x but for one block of the Hessian, with the driver"
)
# The curvature of an SVM's ½‖w‖² against a row's, given that only some rows are in the band.
_SVM_RIDGE = 3.0
_FEW_COLUMNS = 160  # up to here, passes over the rows cost more than the band's matrix
# What a class holds while it is trained: vectors for its rows, and for its updates and iterations.
_ROW_BYTES = 40
_COLUMN_BYTES = 200
_ABREAST_BYTES = 1 << 30  # for the classes that are trained side by side, over all agents


def _of_classes(rows: Rows, classes: Sequence[int]) -> Rows:
    """Return the rows of some classes, without a copy if they lie in one run."""
    wanted = np.flatnonzero(np.isin(rows.y, classes))
    first = int(wanted[0]) if len(wanted) else 0
    in_a_run = not len(wanted) or wanted[-1] - first == len(wanted) - 1
    return rows.take(slice(first, first + len(wanted)) if in_a_run else wanted)


def _samples(training: Training[object], contest: Contest) -> list[Samples]:
    held = training.rows
    if isinstance(contest, tuple):
        held = [_of_classes(rows, contest) for rows in held]
    return [
        Samples(
            rows.X.with_intercept(training.intercept),
            training.target(rows, contest),
            rows.all_weights,
        )
        for rows in held
    ]


def _coordinates(training: Training[object]) -> Coordinates:
    # A wide proximal step needs ½‖w‖² to stay diagonal, which only an intercept's centring allows.
    scaled = training.intercept or training.size <= FACTOR_LIMIT
    return training.coordinates(training.columns.moments, _SVM_RIDGE, scaled)


def _costs(training: Training[object], contest: Contest) -> list[SoftMargin]:
    assert isinstance(training.loss, MarginLoss)
    share = 1 / training.team.count
    return [SoftMargin(rows, share, training.loss) for rows in _samples(training, contest)]


def _by_newton(training: Training[object], contest: Contest, x: Array | None) -> Solver[object]:
    assert isinstance(training.loss, MarginLoss)
    samples, T = _samples(training, contest), _coordinates(training)
    newton = SvmNewton(training.team, samples, training.loss, T, training.method.goal)
    if x is not None:
        newton.start_from(x)
    return newton


def _by_multipliers(
    training: Training[object],
    geometry: Geometry,
    contests: Sequence[Contest],
    starts: Sequence[Array | None],
) -> Solver[object]:
    """Return a solver for as many of these classes, from the first on, as have room abreast."""
    assert isinstance(training.loss, MarginLoss)
    classes = len(training.classes)
    per_class = (
        _ROW_BYTES * training.contents.rows * 2 // (classes if training.paired else 2)
        + _COLUMN_BYTES * training.size * training.team.count
        + 8 * geometry.leading**2 * (training.team.count + 1)
    )
    count = max(_ABREAST_BYTES // per_class, 1)
    blocks = [
        [_of_classes(rows, [k]) for k in range(classes)] if training.paired else [rows]
        for rows in training.rows
    ]

    def priced(rows: Rows) -> PricedRows:
        return PricedRows(rows.X.with_intercept(training.intercept), rows.all_weights, geometry)

    def sides(contest: Contest) -> Sides:
        used = contest if isinstance(contest, tuple) else (0,)
        signs = [training.target(of_agent[k], contest) for of_agent in blocks for k in used]
        return Sides(used, [each.astype(np.int8) for each in signs])

    return SvmMultipliers(
        training.team,
        [list(map(priced, of_agent)) for of_agent in blocks],
        list(map(sides, contests[:count])),
        training.loss,
        training.method.goal,
        starts[:count],
    )


def _alone(
    abreast: Callable[..., Solver[object]], contest: Contest, x: Array | None
) -> Solver[object]:
    return abreast([contest], [x])


def _over_a_network(
    training: Training[object], contest: Contest, x: Array | None
) -> Solver[object]:
    team, method = training.team, training.method
    block = CostBlock(_costs(training, contest), team.names)
    x0 = None if x is None else block.replicate(x)

    def monitor(standardised: CostBlock) -> DualityMonitor:
        costs = [cost for cost in standardised.costs if isinstance(cost, SoftMargin)]
        return DualityMonitor(team, costs, method.goal.tol)

    return method.solver(team, LocalProblem(block, x0, _coordinates(training), monitor=monitor))


def _by_the_papers_flow(
    training: Training[object], contest: Contest, x: Array | None
) -> Solver[object]:
    """Pose the SVM as the paper does: costs ½‖w‖², and for each row a slack that costs NC."""
    team, method, size = training.team, training.method, training.size
    assert isinstance(method, NamedFlow)
    cost = Quadratic(np.diag(penalised(np.ones(size), training.intercept)), np.zeros(size))

    def margin_constraints(rows: Samples) -> Region:
        signed = sparse.csr_array(rows.design.matrix()) * -rows.y[:, None]
        return Region([Linear(signed, -np.ones(len(rows.y)))], size)

    svm = _costs(training, contest)
    regions = [margin_constraints(share.samples) for share in svm]
    price = team.count * np.concatenate([share.samples.price for share in svm])
    flow = AdaptiveSVM(**vars(method.plan.flow) | {"price": price})
    as_written = replace(method, plan=replace(method.plan, flow=flow), standardise=False)
    block = CostBlock([cost] * len(team), team.names, regions)
    problem = LocalProblem(block, monitor=lambda _: DualityMonitor(team, svm, method.goal.tol))
    return as_written.solver(team, problem)


def prepare_svm(training: Training[object]) -> Rounds[Prepared]:
    """Pool the columns' statistics, and choose how each class's SVM is solved."""
    wide, papers = training.size > DENSE_LIMIT, training.method.name == AdaptiveSVM.name
    if wide and papers:
        raise InputError(f"adaptive-svm takes at most {DENSE_LIMIT:,} columns. Use consensus.")
    yield from training.pool_columns()
    if papers:
        return Prepared(training, partial(_by_the_papers_flow, training))
    if not training.method.merges:
        return Prepared(training, partial(_over_a_network, training))
    graded = training.contents.mapped is not None
    if len(training.contests) == 1 and training.size < _FEW_COLUMNS and not graded:
        return Prepared(training, partial(_by_newton, training))
    if wide:
        training.team.announce(_ONE_BLOCK if graded else _MATRIX_FREE)
    T = Coordinates.identity(training.size) if wide else _coordinates(training)
    prices = yield from training.team.sum(np.array([r.all_weights.sum() for r in training.rows]))
    geometry = Geometry(
        training.columns.moments,
        prices,
        training.intercept,
        T,
        graded,
        training.contents.layout.sparse,
        training.paired,
    )
    abreast = partial(_by_multipliers, training, geometry)
    return Prepared(training, partial(_alone, abreast), abreast=abreast)
