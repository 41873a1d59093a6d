"""A table of raw cells, whose columns are found by name and whose numbers are read with care."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "none",
    "missing",
    "\\n",
    ".",
    "..",
    "-",
    "--",
    "–",
    "—",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean(cell: Any) -> str:
    """A cell as text, without padding or invisible marks."""
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    if pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def name_key(name: Any) -> str:
    """A header without its letter case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]", "", clean(name)).casefold()


def _numeral(text: str) -> str:
    return (
        text
        if text.isascii() and "$" not in text
        else re.sub("[$€£¥]", "", unicodedata.normalize("NFKC", text).replace("−", "-")).strip()
    )


def _marks(cell: Any) -> str:
    """The decimal marks under which a cell is a number."""
    text = _numeral(clean(cell))
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


@dataclass
class Table:
    """Columns of cells as they were stored. `lines` numbers the rows for messages, as a `unit` of `source`.

    `decimal` is the decimal mark of numbers stored as text. `usual_point` says whether a lone dot, as in
    1.234, is taken for a decimal point when nothing in the table tells.
    """

    header: list[str]
    columns: list[list[Any]]
    lines: Sequence[Any]
    source: str
    unit: str = "row"
    decimal: str | None = None
    usual_point: bool = True

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, source: str = "the data", decimal: str | None = None) -> "Table":
        """From a DataFrame; a named index counts as columns."""
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        columns = [frame.iloc[:, j].tolist() for j in range(frame.shape[1])]
        return cls(
            [clean(name) for name in frame.columns],
            columns,
            range(1, len(frame) + 1),
            source,
            decimal=decimal,
        )

    def place(self, i: int) -> str:
        """Where row i stands."""
        return f"{self.source}, {self.unit} {self.lines[i]}"

    def column(self, name: str) -> list[Any]:
        """The column of that name, or the only one that differs from it just in case or spacing."""
        found = [j for j, title in enumerate(self.header) if title == name]
        found = found or [j for j, title in enumerate(self.header) if name_key(title) == name_key(name)]
        if not found:
            raise InputError(f"{self.source}: {unknown('column', name, filter(None, self.header))}")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}; rename one"
            )
        return self.columns[found[0]]

    def texts(self, name: str, missing: Iterable[str] = ("",)) -> list[str]:
        """A column of labels, none of them missing."""
        texts = [clean(cell) for cell in self.column(name)]
        for i, text in enumerate(texts):
            if text.casefold() in missing:
                raise InputError(f"{self.place(i)}: {name} is missing")
        return texts

    def is_text(self, name: str) -> bool:
        """Whether a column holds words and no number."""
        cells = [cell for cell in self.column(name) if clean(cell).casefold() not in MISSING]
        return bool(cells) and all(
            isinstance(cell, str) and re.search(r"[^\W\d]", cell) and not _marks(cell) for cell in cells
        )

    def settle_decimal(self, names: Iterable[str]) -> None:
        """Decide the decimal mark from the named columns, then from the others; refuse to guess."""
        if self.decimal is not None:
            return
        telling: dict[str, str] = {}
        doubtful = None
        for name in names:
            for i, cell in enumerate(self.column(name)):
                if isinstance(cell, str) and ("," in cell or "." in cell):
                    if len(marks := _marks(cell)) == 1 and marks not in telling:
                        telling[marks] = f"{cell.strip()!r} ({self.unit} {self.lines[i]}, {name})"
                    elif len(marks) == 2 and doubtful is None and ("," in cell or not self.usual_point):
                        doubtful = f"{self.place(i)}: {cell.strip()!r} in {name}"
        if len(telling) == 2:
            raise InputError(f"{self.source} mixes decimal marks: {telling['.']} and {telling[',']}")
        evidence = set(telling)
        if doubtful and not evidence:
            evidence = {_marks(cell) for column in self.columns for cell in column if isinstance(cell, str)} & set(
                _NUMBER
            )
            if len(evidence) != 1:
                raise InputError(
                    f"{doubtful} is ambiguous: its mark may be decimal or separate thousands. Give --decimal "
                    ". or --decimal ,"
                )
        self.decimal = evidence.pop() if evidence else "."

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, NaN where missing."""
        mark, values = self.decimal or ".", np.empty(len(self.lines))
        separators = str.maketrans(mark, ".", " '’" + ".,".replace(mark, ""))
        for i, cell in enumerate(self.column(name)):
            if isinstance(cell, int | float):
                values[i] = cell
            elif (text := clean(cell)).casefold() in MISSING:
                values[i] = np.nan
            elif _NUMBER[mark].fullmatch(numeral := _numeral(text)):
                values[i] = float(numeral.translate(separators))
            else:
                raise InputError(f"{self.place(i)}: {text!r} in {name} is not a number")
        if np.isinf(values).any():
            raise InputError(f"{self.place(int(np.isinf(values).argmax()))}: {name} is infinite")
        return values
