"""From a wide or long table and formulas to y, X and D."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, MfhsimWarning, some
from ..model.design import MAX_COEFFICIENTS, Design, block_diagonal, check_size, make_design
from .read import read_table
from .sampling import Sampling
from .table import MISSING, Table


@dataclass(frozen=True)
class AreaData:
    """y (m, s) and its design. `present` (m, s) marks what the table has a row for; `times` are a long table's."""

    y: np.ndarray
    design: Design
    present: np.ndarray
    times: np.ndarray | None


# formulaic's own list of variables misses those inside poly() and cuts a name such as tax.rate at its dot.
_NO_VARIABLE = re.compile(
    r"""(?:"[^"`]*"|'[^'`]*')|\bnp\.[\w.]+|\b(?:True|False|None|Treatment|Sum|Helmert|Diff|Poly)\b"""
)
_VARIABLE = re.compile(r"`[^`]+`|(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=[^=]))")


class _Formula:
    """`response ~ covariates`, parsed by formulaic."""

    def __init__(self, text: str) -> None:
        from formulaic import Formula

        self.text, (response, tilde, right) = text, text.partition("~")
        self.response = response.strip().strip("`")
        if not (tilde and self.response and right.strip()) or re.search(r"[(+]", re.sub("`.*`", "", response)):
            raise InputError(
                f"formula {text!r} must read 'column ~ covariates', with one untransformed column on the left"
            )
        try:
            self._right: Any = Formula(right)
        except Exception as error:
            raise InputError(f"formula {text!r}: {str(error).splitlines()[0]}") from None
        self.variables = sorted({name.strip("`") for name in _VARIABLE.findall(_NO_VARIABLE.sub(" ", right))})
        self._declared = set(re.findall(r"\bC\(\s*`?([^`,)]+?)`?\s*[,)]", right))

    def numeric(self, table: Table) -> list[str]:
        """The covariates that are numbers; the others are categories."""
        return [name for name in self.variables if name not in self._declared and not table.is_text(name)]

    def matrix(self, table: Table, areas: list[str]) -> tuple[np.ndarray, list[str]]:
        """One row for each of the table's, and the columns' names."""
        frame, numeric = pd.DataFrame(index=range(len(areas))), self.numeric(table)
        for name in self.variables:
            frame[name] = table.numbers(name) if name in numeric else _categories(table.texts(name, MISSING))
            if (lacking := frame[name].isna()).any():
                i = int(lacking.argmax())
                raise InputError(
                    f"{table.place(i)}: covariate {name} is missing for area {areas[i]}; every area needs its "
                    "covariates"
                )
            if name not in numeric and (levels := frame[name].nunique()) > MAX_COEFFICIENTS:
                raise InputError(f"{name} has {levels:,} categories; the limit is {MAX_COEFFICIENTS} coefficients")
        try:
            with np.errstate(all="ignore"):
                matrix = self._right.get_model_matrix(frame, na_action="ignore", context={})
            if not matrix.shape[1]:
                raise ValueError("it has no covariate and no intercept")
            return np.asarray(matrix, float), list(matrix.columns)
        except Exception as error:
            raise InputError(f"formula {self.text!r}: {str(error).splitlines()[0]}") from None


def _categories(texts: list[str]) -> pd.Categorical:
    """Plain whole numbers become numbers, so that they sort as such and a formula can name one as the base."""
    return pd.Categorical(
        list(map(int, texts)) if all(re.fullmatch("0|[1-9][0-9]{0,14}", text) for text in texts) else texts
    )


def _refuse_duplicates(table: Table, keys: Sequence[Any], what: str, hint: str) -> None:
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        lines = [table.lines[i] for i, key in enumerate(keys) if key == repeated[0]]
        raise InputError(
            f"{table.source}: duplicate {what} {some(repeated)} (the first on {table.unit}s {some(lines)}){hint}"
        )


def _wide(table: Table, labels: list[str], formulas: list[_Formula], sampling: Sampling) -> AreaData:
    _refuse_duplicates(table, labels, "area", "; for one row per area and time, give --time")
    components = [formula.response for formula in formulas]
    if len(set(components)) < len(components):
        raise InputError(f"two formulas have the same response: {some(components, 16)}")
    y, spread = (
        np.column_stack([table.numbers(name) for name in names])
        for names in (components, sampling.spread_columns(components))
    )
    blocks, names = zip(*(formula.matrix(table, labels) for formula in formulas), strict=True)
    coefficients = [f"{component}: {name}" for component, own in zip(components, names, strict=True) for name in own]
    D = sampling.matrices(spread, ~np.isnan(y), table.numbers, labels, components)
    design = make_design(
        block_diagonal(blocks),
        D,
        ~np.isnan(y),
        areas=labels,
        components=components,
        coefficients=coefficients,
    )
    return AreaData(y, design, np.ones(y.shape, bool), None)


def _times(table: Table, time: str) -> tuple[np.ndarray, list[Any], np.ndarray | None]:
    """Each row's component, the components' names, and their times if they are numbers."""
    texts = table.texts(time, MISSING)
    if any(re.search(r"[^\W\d]|\d[-/:]", text) for text in texts):
        component, names = pd.factorize(np.array(texts, object))
        return component, names.tolist(), None
    times, component = np.unique(table.numbers(time), return_inverse=True)
    return component, [int(t) if t.is_integer() else t for t in times.tolist()], times


def _long(table: Table, labels: list[str], formula: _Formula, sampling: Sampling, time: str) -> AreaData:
    (area, names), (component, components, times) = (
        pd.factorize(np.array(labels, object)),
        _times(table, time),
    )
    areas = names.tolist()
    _refuse_duplicates(
        table,
        [f"{label} at {components[a]}" for label, a in zip(labels, component, strict=True)],
        "row for area",
        "",
    )
    matrix, coefficients = formula.matrix(table, labels)
    check_size(len(areas), len(components), len(coefficients))

    def spread_out(values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        grid = np.full((len(areas), len(components), *values.shape[1:]), fill)
        grid[area, component] = values
        return grid

    def by_area(name: str) -> np.ndarray:
        grid = spread_out(table.numbers(name))
        if (varies := np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)).any():
            raise InputError(
                f"{name} must have one value for each area, and has several for {areas[int(varies.argmax())]}"
            )
        return np.fmax.reduce(grid, axis=1)

    y = spread_out(table.numbers(formula.response))
    spread = spread_out(table.numbers(sampling.spread_columns([formula.response])[0]))
    D = sampling.matrices(spread, ~np.isnan(y), by_area, areas, components)
    design = make_design(
        spread_out(matrix, 0.0),
        D,
        ~np.isnan(y),
        areas=areas,
        components=components,
        coefficients=coefficients,
    )
    return AreaData(y, design, spread_out(np.ones(len(labels), bool), False), times)


def area_data(
    data: pd.DataFrame | str | Path,
    area: str,
    formulas: str | Sequence[str],
    sampling: Sampling,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> AreaData:
    """Read and validate an analyst's table. With `time` it is long, and one formula serves all times."""
    parsed = [_Formula(text) for text in ([formulas] if isinstance(formulas, str) else formulas)]
    if not parsed or (time and len(parsed) > 1):
        raise InputError("give one formula for each component of a wide table, or just one with --time")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    check_size(1, len(parsed), 1)
    measured = [*(formula.response for formula in parsed), *sampling.columns]
    if isinstance(data, pd.DataFrame):
        table = Table.of_frame(data, decimal=decimal)
    else:
        wanted = [area, *measured, *(name for formula in parsed for name in formula.variables)]
        table = read_table(Path(data), wanted, encoding, decimal, sheet)
    labels = table.texts(area)
    if not labels:
        raise InputError(f"{table.source} has no rows")
    table.settle_decimal([*measured, *(name for formula in parsed for name in formula.numeric(table))])
    if totals := [label for label in labels if label.casefold() in ("total", "totals", "sum", "grand total")]:
        warnings.warn(
            f"the row {totals[0]!r} is fitted as an area; remove it if it sums the others",
            MfhsimWarning,
            stacklevel=2,
        )
    return _long(table, labels, parsed[0], sampling, time) if time else _wide(table, labels, parsed, sampling)
