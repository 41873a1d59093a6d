"""Intervals built on the normal quantile."""

from statistics import NormalDist

import numpy as np

from .inference import Inference

Bounds = tuple[np.ndarray, np.ndarray]


def two_sided_z(level: float) -> float:
    """z with P(|Z| <= z) = level."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def direct_estimate(fits: Inference) -> tuple[np.ndarray, np.ndarray]:
    """c'y (n, r) and its standard error (n, 1); NaN if the target needs a missing value."""
    targets, design = fits.targets, fits.fitter.design
    lacking = targets.add_up(((targets.weight != 0) & ~design.observed[targets.area]).sum(axis=1))
    variance = targets.add_up(np.einsum("ja,jab,jb->j", targets.weight, design.D[targets.area], targets.weight))
    blank = np.where(lacking > 0, np.nan, 0.0)[:, None]
    return targets.values(np.nan_to_num(fits.y)) + blank, np.sqrt(np.maximum(variance, 0))[:, None] + blank


def direct(fits: Inference, level: float) -> Bounds:
    """c'y +- z sqrt(c'Dc)."""
    center, se = direct_estimate(fits)
    return center - two_sided_z(level) * se, center + two_sided_z(level) * se


def naive(fits: Inference, level: float) -> Bounds:
    """Cox's (1975) mu-hat +- z sigma-hat."""
    return fits.scaled(-two_sided_z(level), two_sided_z(level))


def mse(fits: Inference, level: float) -> Bounds:
    """mu-hat +- z sqrt(mse), with the second-order MSE."""
    half = two_sided_z(level) * np.sqrt(fits.terms.mse)
    return fits.estimate - half, fits.estimate + half


def analytic(fits: Inference, level: float) -> Bounds:
    """mu-hat +- z sqrt(mse) (1 + (1 + z^2) Var(g1-hat) / (8 g1^2)), whose coverage has no 1/m term."""
    z, terms = two_sided_z(level), fits.terms
    g1 = np.where(terms.g1 > 0, terms.g1, np.nan)
    half = z * np.sqrt(terms.mse) * (1 + (1 + z * z) * terms.g1_variance / (8 * g1 * g1))
    return fits.estimate - half, fits.estimate + half
