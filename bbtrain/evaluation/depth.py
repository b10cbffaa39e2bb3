"""The paper's measures of an estimator."""

import numpy as np
from numpy.typing import ArrayLike


def nide(depth: ArrayLike, true_depth: ArrayLike, counted: ArrayLike = True) -> np.ndarray:
    """Each track's mean of |depth − true depth| / true depth over its frames, which are the first axis.

    A depth that is not finite is an error of 1. Frames where `counted` is false are left out.
    """
    error = np.abs(np.asarray(depth) / np.asarray(true_depth) - 1)
    return np.where(np.isfinite(error), error, 1.0).mean(0, where=np.asarray(counted))


def nees(error: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """eᵀ P⁻¹ e / n for errors [..., n]: about 1 on average if the covariance is right."""
    return (error * np.linalg.solve(covariance, error[..., None])[..., 0]).mean(-1)
