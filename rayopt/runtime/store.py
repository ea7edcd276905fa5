"""Blocks of rows placed in the cluster's shared memory, which actors read without a copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rayopt.errors import InputError
from rayopt.runtime import session
from rayopt.runtime.client import connected, for_cluster, unseal
from rayopt.runtime.shipping import travelling

if TYPE_CHECKING:
    import pyarrow as pa
    from ray import ObjectRef
    from ray.data import Dataset


@dataclass(frozen=True)
class Stored:
    """A value in Ray's object store. Calling this fetches it."""

    reference: "ObjectRef"

    def __call__(self) -> Any:
        import ray

        return unseal(ray.get(self.reference))


def store(value: object, cluster: str | None) -> Stored:
    with session.connect(cluster).guarded():
        import ray

        return Stored(ray.put(for_cluster(value)))


def blocks_of(dataset: "Dataset", cluster: str | None) -> list[tuple[Stored, int]]:
    """Run a Ray dataset once, before any CPU is reserved, so that every pass has the same rows.

    Returns each block, with its number of rows.
    """
    link = session.connect(None if cluster == "inline" else cluster)
    with link.guarded():
        try:
            bundles = list(dataset.materialize().iter_internal_ref_bundles())
        except AttributeError as error:
            # Ray Data looks for a part of Ray that only a process on a node has.
            if not (link.behind_client and "core_worker" in str(error)):
                raise
            raise InputError(
                "This version of Ray cannot run a dataset behind Ray Client (ray://). Pass the "
                "files' paths instead, or run this program on one of the cluster's nodes."
            ) from None
    return [
        (Stored(reference), metadata.num_rows)
        for bundle in bundles
        for reference, metadata in zip(bundle.block_refs, bundle.metadata, strict=True)
    ]


def mapped_in_order(dataset: "Dataset", function: Callable[["pa.Table"], "pa.Table"]) -> "Dataset":
    """Return a lazy dataset of `function` of each block, in order. `dataset` is left as it is."""
    import ray.data

    if connected():  # if Ray cannot run one here, say so now and not when the result is read
        blocks_of(ray.data.from_items([0]).map_batches(dict), None)
    # A derived dataset shares its parent's context, so a setting for one would reach the other.
    detached = ray.data.Dataset.copy(dataset, _deep_copy=True)
    detached.context.execution_options.preserve_order = True
    return detached.map_batches(travelling(function), batch_format="pyarrow", batch_size=None)
