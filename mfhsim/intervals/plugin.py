"""Users' own interval methods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.plugins import call, returned
from .inference import Inference
from .normal import Bounds


class Case:
    """One fitted data set, as a user's method `f(case, level) -> (lower, upper)` sees it.

    Attributes, in the data's units: `y` (m, s), `X` (m, s, p), `D` (m, s, s), the fitted `A` and `beta`,
    a seeded `rng`, and for the n targets `estimate` (n,) and the naive standard deviation `sd` (n,).
    """

    def __init__(self, fits: Inference, i: int) -> None:
        self._fits, self._i = fits, i
        self.y, self.X, self.D = fits.y[i].copy(), fits.fitter.design.X.copy(), fits.fitter.design.D.copy()
        self.A, self.beta = fits.found.A[i] * fits.layout.A_scale, fits.layout.basis @ fits.found.beta[i]
        self.estimate, self.sd = fits.estimate[:, i].copy(), fits.sd[:, i].copy()
        self.rng = fits.stream(i, 2)

    @property
    def mse(self) -> np.ndarray:
        """(n,) the second-order MSE; only with a built-in estimator."""
        return self._fits.terms.mse[:, self._i]

    @property
    def c(self) -> np.ndarray:
        """(n, m, s) the targets' weights."""
        targets = self._fits.targets
        c = np.zeros((targets.n, *self.y.shape))
        c[targets.target, targets.area] = targets.weight
        return c


def plugged(function: Callable[[Case, float], Any], fits: Inference, level: float) -> Bounds:
    """A user's method on each fit of a batch."""
    shape = (2, fits.targets.n)
    ends = [returned(function, call(function, Case(fits, i), level), shape, finite=False) for i in range(len(fits.y))]
    lower, upper = np.stack(ends, axis=-1)
    return lower, upper
