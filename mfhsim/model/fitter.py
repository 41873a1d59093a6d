"""A design, a structure and an estimator, ready to fit: the one path for analysts and simulations."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.arrays import pack
from .design import Design
from .estimator import Estimates, with_gls
from .layout import Layout
from .registry import Rule
from .structure import Structure, singular


class Fitter:
    """Fits batches of data. `tracked` (m,) marks the areas whose predictions are wanted; default all."""

    def __init__(self, design: Design, structure: Structure, rule: Rule, tracked: np.ndarray | None = None) -> None:
        self.design, self.rule, self.estimator = design, rule, rule.estimator
        self.estimator.check(design, structure)
        self.layout = Layout(design, structure.separate_units, tracked if self.estimator.compiled else None)
        self.structure = structure.in_units(self.layout)
        self._check_identified()

    def _check_identified(self) -> None:
        together = pack(self.design.observed.T @ self.design.observed)
        if together.all():
            return
        inside = self.structure.start(0.5 + np.eye(self.layout.s)[None], 0.5) * 0.9 + 0.03
        if np.linalg.matrix_rank(pack(self.structure.derivatives(inside)[0][0])[:, together]) < self.structure.k:
            a, b = (self.design.components[index[np.argmin(together)]] for index in np.tril_indices(self.layout.s))
            raise InputError(f"structure {self.structure.name!r} is not identified: no area observes both {b} and {a}")

    def fit(self, y: np.ndarray, thorough: bool = True) -> Estimates:
        """Fit rows y (n, rows, s) from scratch. Working on OLS residuals keeps a large mean harmless."""
        beta, residuals = self.layout.ols(y)
        found = self.refit(residuals, None, thorough)
        return replace(found, beta=found.beta + beta)

    def refit(self, y: np.ndarray, near: np.ndarray | None, thorough: bool = False) -> Estimates:
        """Fit rows of mean zero; `near` (n / r, s, s) is the A that generated each r of them."""
        found = self.estimator.fit(self.layout, self.structure, y, near, thorough)
        if not (self.rule.floor or self.rule.zero_becomes):
            return found
        values, vectors = np.linalg.eigh(found.A * self.layout.A_scale)
        values = np.where(values < 1e-7 * self.layout.A_scale.min(), self.rule.zero_becomes, values)
        A = (vectors * np.maximum(values, self.rule.floor)[:, None, :]) @ vectors.mT
        return with_gls(self.layout, y, A / self.layout.A_scale, found.converged, found.psi)

    def on_boundary(self, found: Estimates) -> np.ndarray:
        """(n,): A is singular, a parameter is at the end of its range, or a floor is what holds A up."""
        edge = singular(found.A)
        if self.rule.floor or self.rule.zero_becomes:
            least = np.linalg.eigvalsh(found.A * self.layout.A_scale)[:, 0]
            edge |= np.isclose(least, max(self.rule.floor, self.rule.zero_becomes), rtol=1e-9, atol=0)
        return edge if found.psi is None else edge | self.structure.on_boundary(found.psi)

    def psi(self, found: Estimates) -> np.ndarray:
        """(n, k) the structure's parameters, whether or not the estimator worked in them."""
        return self.structure.start(found.A, 0.0) if found.psi is None else found.psi
