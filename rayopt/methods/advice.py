"""What to tell a user whose run over a network fell short: only what could help that run."""

from dataclasses import dataclass

from rayopt.baselines import Baseline
from rayopt.flows import AdaptiveSVM, Flow
from rayopt.methods.tuning.posing import Posed
from rayopt.networks import Network
from rayopt.numerics.arrays import DENSE_LIMIT

_WORTH_WHITENING = 30  # the condition number, whose root is about the share of rounds that it saves
_SHARING = "if agents may share a d×d matrix"


@dataclass(frozen=True)
class Advice:
    slow: str = ""  # for a run that is merely slow
    way_out: str = ""  # for any run that falls short
    may_whiten: bool = True
    exact: bool = True  # whether the method nears the optimum quickly enough for rounds to help

    def on_coordinates(self, posed: Posed, on_data: bool) -> str:
        """Name better coordinates, where the ones that were used held the run back."""
        if posed.whitening is not None or not self.may_whiten or posed.block.size > DENSE_LIMIT:
            return ""
        if on_data and not posed.standardised:
            return (
                "The equations ran on the columns as they are. A workload's run.standardize scales "
                f"them, and whiten evens out all curvatures, {_SHARING}."
            )
        least, most = posed.curvatures
        if not most > _WORTH_WHITENING * least > 0:
            return ""
        return (
            f"The curvatures differ by a factor of {most / least:,.0f}, which whiten evens out, "
            f"{_SHARING}."
        )


def for_consensus(network: Network, faulty: bool) -> Advice:
    complete = all(graph.nnz == network.size * (network.size - 1) for graph in network.graphs)
    slow = "" if complete else "A better connected graph needs fewer rounds."
    if network.switches or faulty:
        return Advice(slow)
    way_out = "If neighbours may share d×d factors, tree-newton is exact on the same graph."
    return Advice(slow, way_out, may_whiten=False)


def for_a_flow(flow: Flow, could_be_tuned: bool) -> Advice:
    slow = "The consensus method tunes itself, and usually needs far fewer rounds."
    if could_be_tuned:
        slow = f'With cost_scale "auto", the scale and the step are chosen for speed. {slow}'
    return Advice(slow, may_whiten=not isinstance(flow, AdaptiveSVM), exact=not flow.inexact)


def for_a_baseline(method: Baseline, may_whiten: bool) -> Advice:
    slow = "Try another step." if method.step else "The default step is cautious: try another."
    # One that shares Hessians has evened out the curvatures already.
    return Advice(slow, may_whiten=may_whiten and not method.hessians, exact=not method.inexact)
