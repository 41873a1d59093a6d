"""Structures and estimators by name."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .components import AR1, CompoundSymmetry, Diagonal, HeteroscedasticAR1, RandomWalk, RaoYu
from .design import numbers
from .em import EM
from .estimator import ML, REML, AdjustedML, AdjustedREML, Estimator
from .moments import FayHerriot, Moment
from .plugins import CustomStructure, PluggedEstimator, PluggedStructure, name_of
from .structure import Structure, Unstructured

_STRUCTURES: list[Any] = [
    Unstructured,
    RaoYu,
    RandomWalk,
    Diagonal,
    AR1,
    HeteroscedasticAR1,
    CompoundSymmetry,
]
_ESTIMATORS: list[Any] = [ML, REML, AdjustedML, AdjustedREML, EM, Moment, FayHerriot]
STRUCTURES = {kind.name: kind for kind in _STRUCTURES}
ESTIMATORS = {kind.name: kind for kind in _ESTIMATORS}


def make_structure(structure: Any, s: int, times: Any = None) -> Structure:
    """The structure of that name, or a user's, for s components at `times` (default 1, ..., s)."""
    times = np.arange(1.0, s + 1) if times is None else numbers("times", times)
    if times.shape != (s,) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"times must be {s} increasing numbers, not {times.tolist()}")
    if isinstance(structure, CustomStructure):
        return PluggedStructure(structure, s)
    if callable(structure):
        raise InputError(
            f"structure {name_of(structure)} needs a start: wrap it in mfhsim.CustomStructure(function, start)"
        )
    if not isinstance(structure, str) or structure not in STRUCTURES:
        raise unknown("structure", structure, STRUCTURES)
    return STRUCTURES[structure](times)


@dataclass(frozen=True)
class Rule:
    """An estimator with the options that any estimator takes, in the data's units.

    `floor` raises every eigenvalue of A to at least that; `zero_becomes` replaces only those that are zero.
    """

    label: str
    estimator: Estimator
    floor: float = 0.0
    zero_becomes: float = 0.0


def make_rule(estimator: Any) -> Rule:
    """From a name, a function, or a mapping with `name`, an optional `label` and options."""
    options = dict(estimator) if isinstance(estimator, Mapping) else {"name": estimator}
    name = options.pop("name", None)
    if not callable(name) and (not isinstance(name, str) or name not in ESTIMATORS):
        raise unknown("estimator", name, ESTIMATORS)
    title, label = name_of(name) if callable(name) else name, options.pop("label", None)
    own = [] if callable(name) else [field.name for field in dataclasses.fields(ESTIMATORS[name])]
    for key in options:
        if key not in [*own, "floor", "zero_becomes"]:
            raise unknown(f"option of estimator {title}", key, [*own, "floor", "zero_becomes", "label"])
    if label is None:
        label = title + (f"({', '.join(f'{k}={v}' for k, v in sorted(options.items()))})" if options else "")
    lifts = {key: options.pop(key, 0.0) for key in ("floor", "zero_becomes")}
    for key, value in lifts.items():
        if not (isinstance(value, int | float) and 0 <= value < np.inf):
            raise InputError(f"estimator {title}: {key} must be a number of at least 0, not {value!r}")
    return Rule(str(label), PluggedEstimator(name) if callable(name) else ESTIMATORS[name](**options), **lifts)
