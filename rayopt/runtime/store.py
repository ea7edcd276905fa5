"""Blocks of rows placed in the cluster's shared memory, which actors read without a copy."""

from dataclasses import dataclass
from typing import Any

from rayopt.runtime import session


@dataclass(frozen=True)
class Stored:
    reference: Any

    def __call__(self) -> Any:
        import ray

        return ray.get(self.reference)


def store(value: Any, cluster: str | None) -> Stored:
    session.connect(cluster)
    import ray

    return Stored(ray.put(value))


def blocks_of(dataset: Any, cluster: str | None) -> list[tuple[Stored, int]]:
    """Run a Ray dataset once, before any CPU is reserved, so that every pass has the same rows.

    Returns each block, with its number of rows.
    """
    if cluster != "inline" or not session.running():
        session.connect(None if cluster == "inline" else cluster)
    return [
        (Stored(reference), metadata.num_rows)
        for bundle in dataset.materialize().iter_internal_ref_bundles()
        for reference, metadata in zip(bundle.block_refs, bundle.metadata, strict=True)
    ]
