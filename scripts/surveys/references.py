"""True errors, by means that owe nothing to rayopt."""

import cvxpy as cp
import numpy as np

_DEPENDENT = 1e-13  # a combination of columns this small against their own size is rounding
_PASSES = 4
_ROUNDING = 4 * np.finfo(np.longdouble).eps
_ROUNDED_ZERO = 1e-13  # of the target: slopes that explain less have no digits to be right


class LeastSquares:
    """NumPy's SVD, refined in the platform's long double."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self.mean = X.mean(axis=0, dtype=np.longdouble)
        self.X = X - self.mean
        self.y = y
        sizes = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1.0)
        _, values, Vt = np.linalg.svd(self.X.astype(float) / sizes, full_matrices=False)
        kept = values > _DEPENDENT
        self.root = Vt[kept].T / values[kept] / sizes[:, None]
        null = Vt[~kept].T / sizes[:, None]
        self.null = np.vstack([null, -self.mean.astype(float) @ null])

    def optimum_near(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An optimum, and how uncertain each entry is left by the long double's own rounding."""
        w = x[:-1].astype(np.longdouble)
        mean_y = self.y.mean(dtype=np.longdouble)
        for _ in range(_PASSES):
            residual = self.y - mean_y - self.X @ w
            w = w + self.root @ ((residual @ self.X) @ self.root)
        gradient = _ROUNDING * np.linalg.norm(self.X, axis=0) * np.linalg.norm(residual)
        noise = np.abs(self.root @ self.root.T) @ gradient
        noise += (
            _ROUNDING
            * np.linalg.norm(self.root, axis=1)
            * np.linalg.norm(np.abs(self.X) @ np.abs(w))
        )
        of_intercept = np.abs(self.mean) @ (noise + _ROUNDING * np.abs(w))
        return np.append(w, mean_y - self.mean @ w), np.append(noise, of_intercept)

    def error(self, states: np.ndarray) -> float:
        """Of the worst agent, with the intercept or without it."""
        optimum, noise = self.optimum_near(states.mean(axis=0))
        parts = [slice(None)]
        if np.linalg.norm(self.X @ optimum[:-1]) > _ROUNDED_ZERO * np.linalg.norm(self.y):
            parts.append(slice(-1))
        errors = (states - optimum).astype(float)
        worst = 0.0
        for part in parts:
            own, null = errors[:, part], self.null[part]
            own = own - null @ np.linalg.lstsq(null, own.mean(axis=0))[0]  # to the nearest optimum
            distance = np.linalg.norm(own, axis=1).max() - np.linalg.norm(noise[part])
            worst = max(worst, distance / np.linalg.norm(optimum[part]))
        return float(worst)


class Svm:
    """The objective at CVXPY's solution, which is at least the optimum and very near it."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self.X = X
        self.y = y
        mean = X.mean(axis=0)
        scale = np.maximum(X.std(axis=0), 1.0)
        u, b = cp.Variable(X.shape[1]), cp.Variable()
        losses = cp.pos(1 - cp.multiply(y, (X - mean) / scale @ u + b))
        objective = cp.sum_squares(u / scale) / 2 + cp.sum(losses)
        cp.Problem(cp.Minimize(objective)).solve(
            cp.CLARABEL, tol_gap_abs=1e-14, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        w = u.value / scale
        self.best = self.objective(np.append(w, b.value - mean @ w))

    def objective(self, x: np.ndarray) -> float:
        scores = self.X @ x[:-1].astype(np.longdouble) + x[-1]
        return float(x[:-1] @ x[:-1] / 2 + np.maximum(0, 1 - self.y * scores).sum())

    def error(self, states: np.ndarray) -> float:
        """Of the model, which is the agents' mean."""
        return max(self.objective(states.mean(axis=0)) / self.best - 1, 0.0)


def without_negative_eigenvalues(covariance):
    """fixest's repair of a covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return covariance - (vectors * values.clip(max=0)) @ vectors.T
