"""Everything worth knowing about a network, as plain data."""

from typing import Any

import numpy as np

from rayopt.flows import FLOWS
from rayopt.networks import Network
from rayopt.networks.network import components
from rayopt.privacy import audit


def describe(network: Network) -> dict[str, Any]:
    connected, labels = network.connected, network.labels
    misfits = {name: need for name, kind in FLOWS.items() if (need := kind().needs.misfit(network))}
    spectrum = network.spectrum if connected or network.balanced else None
    values = None if spectrum is None else spectrum.eigenvalues
    if values is not None and np.iscomplexobj(values):
        values = np.column_stack([values.real, values.imag])
    return {
        "agents": network.size,
        "edges": network.adjacency.nnz // (2 if network.undirected else 1),
        "kind": network.kind,
        "undirected": network.undirected,
        "balanced": network.balanced,
        "connected": connected,
        "components": int(components(network.adjacency).max()) + 1,
        "lambda2": spectrum and (spectrum.second if connected else 0.0),
        "lambda_max": spectrum and spectrum.largest,
        "eigenvalues": None if values is None else values.tolist(),
        "xi": network.xi.tolist() if connected and not network.balanced else None,
        "fits": ["consensus", *(name for name in FLOWS if name not in misfits)]
        if connected
        else [],
        "misfits": misfits if connected else {},
        "exposures": [{"observer": labels[i], "target": labels[j]} for i, j in audit(network)],
    }
