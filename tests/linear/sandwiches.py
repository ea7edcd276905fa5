"""References for clustered errors."""

import numpy as np


def without_negative_eigenvalues(covariance):
    """fixest's repair of a covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return covariance - (vectors * values.clip(max=0)) @ vectors.T
