"""Reading CSV, TSV, xlsx and Parquet files as people save them."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, MfhsimWarning, some
from .table import Table, clean, name_key

MAX_FILE_BYTES = 100_000_000
MAX_CELLS = 10_000_000
HEADER_WITHIN = 50  # rows

Row = tuple[int, list[Any]]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Bytes that Windows-1252 lacks, a UTF-8 accent, or a run of high bytes as in a Cyrillic or Asian code page.
_NOT_WESTERN = re.compile(rb"[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]|[\xa1-\xff]{4}")


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """Text from bytes: as told, as marked, as UTF-8, or with a warning as Windows-1252."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and 4 * max(even, odd) > len(raw[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        line = len(raw[: getattr(error, "start", 0) + 1].splitlines())
        fault = f"{source}, line {line} is not {encoding or 'UTF-8'}"
        if encoding or raw.startswith(codecs.BOM_UTF8) or _NOT_WESTERN.search(raw):
            raise InputError(f"{fault}; name the file's encoding with --encoding") from None
        warnings.warn(
            f"{fault}, so the file is read as Windows-1252. If names look wrong, give --encoding",
            MfhsimWarning,
            stacklevel=2,
        )
        return raw.decode("cp1252")


def _find_header(rows: Iterable[Row], wanted: Iterable[str]) -> tuple[int, int, int]:
    """Of the first rows, the one that holds most of the wanted names: (matches, cells, -position)."""
    keys = set(map(name_key, wanted))
    head = enumerate(itertools.islice(rows, HEADER_WITHIN))
    scores = [(len(keys & set(map(name_key, cells))), -i, len(cells)) for i, (_, cells) in head]
    matches, position, width = max(scores, default=(0, 0, 0))
    return matches, width, position


def _check_cells(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MAX_CELLS:,} cells; keep only the rows and columns needed"
        )


def _filled(rows: Iterable[Row], source: str) -> Iterator[Row]:
    count = 0
    for line, cells in rows:
        _check_cells(count := count + len(cells), source)
        if any(map(clean, cells)):
            yield line, cells


def _table(rows: list[Row], wanted: list[str], source: str, unit: str, ragged: bool) -> Table:
    if not rows:
        raise InputError(f"{source} is empty")
    start = -_find_header(rows, wanted)[2]
    header, body = [clean(cell) for cell in rows[start][1]], rows[start + 1 :]
    width = max(j for j, name in enumerate(header) if name) + 1
    Table(header, [[]] * len(header), [], source).column(wanted[0])  # a missing header is the cause of all else
    if not body:
        raise InputError(f"{source} has a header and no rows")
    for line, cells in body:
        if not ragged and (len(cells) < width or any(map(clean, cells[len(header) :]))):
            raise InputError(
                f"{source}, {unit} {line} has {len(cells)} fields where the header has {width}: it begins "
                f"{clean(cells[0])[:40]!r}"
            )
    columns = [[cells[j] if j < len(cells) else None for _, cells in body] for j in range(width)]
    return Table(header[:width], columns, [line for line, _ in body], source, unit)


def _split(text: str, delimiter: str, source: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{source}, line {line}: {error}; check its quotation marks") from None


def _read_text(path: Path, wanted: list[str], encoding: str | None) -> Table:
    source = str(path)
    text = re.sub(r'" +(?=[,;\t|\r\n]|$)', '"', decode(path.read_bytes(), source, encoding).rstrip("\x1a"))
    if "\0" in text:
        raise InputError(
            f"{source} holds a NUL byte, so it is no text table; the formats read are CSV, TSV, xlsx and Parquet"
        )
    delimiter = max(
        ",;\t|", key=lambda mark: _find_header(_filled(_split(text, mark, source, False), source), wanted)[:2]
    )
    table = _table(list(_filled(_split(text, delimiter, source, True), source)), wanted, source, "line", ragged=False)
    table.usual_point = delimiter != ";"
    return table


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    def value(cell: Any, twin: Any) -> Any:
        if cell.value is None and twin.data_type == "f" and cell.data_type != "str":
            return "(a formula that was never calculated)"
        if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
            return str(cell.value).zfill(len(cell.number_format))  # a code shown with leading zeros
        return cell.value

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers record a wrong size
    for line, (cells, twins) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        yield line, list(map(value, cells, twins))


def _read_workbook(path: Path, wanted: list[str], sheet: str | None) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > 10 * MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {10 * MAX_FILE_BYTES // 10**6:,} MB")
    content = path.read_bytes()
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
    )
    names = [item.title for item in values.worksheets]

    def rows(name: str) -> Iterator[Row]:
        return _filled(_sheet_rows(values[name], formulas[name]), str(path))

    if sheet is None:
        matches = {name: _find_header(rows(name), wanted)[0] for name in names}
        sheet, *others = [name for name in names if matches[name] == max(matches.values())]
        if others and matches[sheet]:
            raise InputError(
                f"{path}: the sheets {some([sheet, *others])} all have these columns; choose one with --sheet"
            )
    if sheet not in names:
        raise InputError(f"{path} has no sheet {sheet!r}; it has {some(names)}")
    return _table(list(rows(sheet)), wanted, f"{path}, sheet {sheet}", "row", ragged=True)


def _read_parquet(path: Path) -> Table:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    _check_cells(file.metadata.num_rows * file.metadata.num_columns, str(path))
    return Table.of_frame(file.read().to_pandas(), str(path))


def read_table(
    path: Path,
    wanted: list[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a file by its content, not its ending. The `wanted` names locate the header and the delimiter."""
    try:
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"{path} is {size / 1e6:,.0f} MB; the limit is {MAX_FILE_BYTES // 10**6} MB")
        with open(path, "rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    if magic in (b"PK\x03\x04", b"PAR1"):
        try:
            table = _read_parquet(path) if magic == b"PAR1" else _read_workbook(path, wanted, sheet)
        except InputError:
            raise
        except Exception as error:  # the libraries raise many kinds on a damaged file
            raise InputError(
                f"{path} is not a readable {'Parquet' if magic == b'PAR1' else 'xlsx'} file: {error}"
            ) from error
    else:
        table = _read_text(path, wanted, encoding)
    table.decimal = decimal
    return table
