"""The sampling covariance matrices D_i from a table's columns, matched to components by name."""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, MfhsimWarning, some, unknown
from .table import name_key


def entries(option: Any) -> list[tuple[str, str]]:
    """(key, column) pairs from 'a,b', a list or a mapping; an item is `column` or `key=column`."""
    if isinstance(option, Mapping):
        return [(key if isinstance(key, str) else ":".join(map(str, key)), column) for key, column in option.items()]
    items = [] if option is None else option.split(",") if isinstance(option, str) else option
    return [(key.strip(), column.strip()) for key, _, column in (item.rpartition("=") for item in items)]


def _position(name: str, components: Sequence[Any]) -> int:
    for key in (str, name_key):
        if key(name) in (keys := [key(component) for component in components]):
            return keys.index(key(name))
    raise unknown("component", name, components)


def _pair(key: str, column: str, components: Sequence[Any]) -> tuple[int, int]:
    """The two components of `a:b=column`, or those whose names the column's name holds."""
    if key:
        found = [_position(name.strip(), components) for name in key.split(":")]
    else:
        patterns = [rf"(?<![^\W_]){re.escape(str(component))}(?![^\W_])" for component in components]
        found = [a for a, pattern in enumerate(patterns) if re.search(pattern, column, re.IGNORECASE)]
    if len(found) != 2 or found[0] == found[1]:
        example = f"{components[0]}:{components[-1]}={column}"
        raise InputError(f"cannot tell which two components column {column!r} belongs to; name them, as in {example}")
    return min(found), max(found)


def _looks_permuted(responses: list[str], columns: list[str]) -> bool:
    """Whether the words and numbers in the columns' names pair them with the responses in another order."""

    def marks(names: list[str]) -> list[set[str]]:
        words = [set(re.findall(r"\d+|[^\W\d_]+", name.casefold())) for name in names]
        return [own - set.intersection(*words) for own in words]

    ours, theirs = marks(responses), marks(columns)
    return ours != theirs and sorted(map(sorted, ours)) == sorted(map(sorted, theirs))


@dataclass(frozen=True)
class Sampling:
    """Which columns hold the sampling errors."""

    se: Any = None
    variance: Any = None
    cov: Any = None
    corr: Any = None
    common_correlation: float | None = None

    def __post_init__(self) -> None:
        if (self.se is None) == (self.variance is None):
            raise InputError("give the sampling errors as either --se or --variance")
        if sum(option is not None for option in (self.cov, self.corr, self.common_correlation)) > 1:
            raise InputError("give at most one of --cov, --corr and --common-correlation")
        if self.common_correlation is not None and not -1 <= self.common_correlation <= 1:
            raise InputError(f"the common correlation must lie in [-1, 1], not {self.common_correlation}")

    @property
    def columns(self) -> list[str]:
        """Every column named."""
        return [column for option in (self.se, self.variance, self.cov, self.corr) for _, column in entries(option)]

    def spread_columns(self, responses: list[str]) -> list[str]:
        """The standard error or variance column of each response: by name if given, else in order."""
        given = entries(self.variance if self.se is None else self.se)
        keys, columns = [key for key, _ in given], [column for _, column in given]
        if len(given) != len(responses) or any(keys) != all(keys):
            raise InputError(
                f"give one sampling error column for each of {some(responses, 16)}, all in order or all as "
                "response=column"
            )
        if any(keys):
            order = [_position(key, responses) for key in keys]
            if len(set(order)) < len(order):
                raise InputError(f"a response has two sampling error columns: {some(keys, 16)}")
            return [columns[order.index(a)] for a in range(len(responses))]
        if _looks_permuted(responses, columns):
            raise InputError(
                f"the columns {some(columns, 16)} look out of order for {some(responses, 16)}; "
                f"reorder them, or pair them by name, as in {responses[0]}={columns[0]}"
            )
        return columns

    def matrices(
        self,
        spread: np.ndarray,
        observed: np.ndarray,
        by_area: Callable[[str], np.ndarray],
        areas: Sequence[Any],
        components: Sequence[Any],
    ) -> np.ndarray:
        """D (m, s, s) from the spreads (m, s); `by_area` reads a column as (m,)."""
        what = "variance" if self.se is None else "standard error"
        for bad, fault in (
            (np.isnan(spread), f"an estimate but no {what}"),
            (spread < 0, f"a negative {what}"),
        ):
            if (bad & observed).any():
                i, a = np.argwhere(bad & observed)[0]
                raise InputError(f"area {areas[i]} has {fault} for {components[a]}")
        sd = np.where(observed, spread, 0.0) ** (0.5 if self.se is None else 1.0)
        s = len(components)
        D = sd[:, :, None] * sd[:, None, :] * np.where(np.eye(s), 1.0, self.common_correlation or 0.0)
        pairs: dict[tuple[int, int], str] = {}
        for key, column in entries(self.cov if self.corr is None else self.corr):
            a, b = _pair(key, column, components)
            if (a, b) in pairs:
                raise InputError(
                    f"columns {pairs[a, b]} and {column} both belong to {components[a]} and {components[b]}"
                )
            pairs[a, b], values = column, by_area(column)
            if (lacking := np.isnan(values) & observed[:, a] & observed[:, b]).any():
                raise InputError(f"area {areas[int(lacking.argmax())]} has no value in {column}")
            D[:, a, b] = D[:, b, a] = values if self.corr is None else values * sd[:, a] * sd[:, b]
        if pairs and (
            rest := [
                f"{components[a]}:{components[b]}"
                for a, b in itertools.combinations(range(s), 2)
                if (a, b) not in pairs
            ]
        ):
            warnings.warn(
                f"no sampling covariance is given for {some(rest)}, so it is taken as 0",
                MfhsimWarning,
                stacklevel=2,
            )
        return D
