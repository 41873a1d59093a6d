from typing import Any

import numpy as np
from scipy.stats import t


def clipped(y: np.ndarray, X: np.ndarray, D: np.ndarray) -> np.ndarray:
    """An estimator of A for intercept-only models."""
    values, vectors = np.linalg.eigh(np.cov(y.T) - D.mean(axis=0))
    return vectors * values.clip(0.1) @ vectors.T


def student(case: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    """An interval method: the naive one with a t quantile."""
    half = t.ppf((1 + level) / 2, len(case.y) - 1) * case.sd
    return case.estimate - half, case.estimate + half
