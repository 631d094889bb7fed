"""CSV data sets, whatever the delimiter and decimal mark, read row by row.

The first lines settle the delimiter, the width, the header and the decimal mark. Every later row must keep to those,
so a file that changes its form part of the way down is refused at that line rather than misread.
"""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.files import encoding_of
from deepdecs.limits import MAX_DATA_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2000
_LEAST_RAGGED_ROWS = 5
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")


class Table:
    """`header` is None if the file has none. A title above the table, comments and blank rows are passed over.

    With `gaps`, a row may end in empty cells. Otherwise those are taken for stray delimiters. A table that may
    hold no numbers has its header found by one of the `named` columns.
    """

    def __init__(self, path: Path, *, gaps: bool = False, named: Collection[str] = ()) -> None:
        self.path, self._gaps = path, gaps
        self._encoding = encoding_of(path, MAX_DATA_BYTES)
        with self._open() as stream:
            lines = list(itertools.islice(stream, _SAMPLE_LINES))
        self._delimiter = _find_delimiter(lines)
        self._first_line = self.width = 0
        self.sample = list(itertools.islice(self._raw_rows(), _SAMPLE_LINES))
        if not self.sample:
            raise InputError(f"{path}: holds no data")
        self.width = (gaps and self._named_width()) or _most_usual([len(cells) for _, cells in self.sample])
        self.header = self._header_with(named) if named else self._find_header()
        self.preamble = lines[: max(self._first_line - 1, 0)]  # the lines above the first row of data
        self.sample = [row for row in self.sample if row[0] >= self._first_line]
        self._decimal_comma = self._uses_decimal_comma()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the `width` cells of each data row."""
        for line, cells in self._raw_rows():
            if len(cells) != self.width:
                raise self._wrong_width(line, len(cells))
            if cells != self.header:  # files that were joined repeat it
                yield line, cells

    def ragged_rows(self, needed: int) -> Iterator[tuple[int, list[str]]]:
        """Like `rows`, for a log whose columns begin or end part of the way down. The first `needed` must be there.

        A lone row of another width is damaged, and refused. Below a new header, the columns are found by their names.
        """
        width, order = self.width, None
        odd_lines: dict[int, list[int]] = {}  # the first few of each other width
        had_points = any("." in cell for cell in self.sample[0][1][:needed]) if self.sample else False
        for line, cells in self._raw_rows():
            if self.header and self.header[needed - 1] in cells and {*self.header[:needed]} <= {*cells}:
                width = len(cells)
                order = None if cells == self.header else [cells.index(n) if n in cells else -1 for n in self.header]
                continue
            if order:
                cells += [""] * (width - len(cells))
            if len(cells) != width:
                # Decimal commas would also make a row longer.
                if len(cells) < needed or order or (had_points and not any("." in cell for cell in cells)):
                    raise self._wrong_width(line, len(cells))
                if len(odd_lines.setdefault(len(cells), [])) < _LEAST_RAGGED_ROWS:
                    odd_lines[len(cells)].append(line)
                cells += [""] * (width - len(cells))
            yield line, [cells[at] if at >= 0 else "" for at in order] if order else cells
        for size, lines in odd_lines.items():
            if len(lines) < _LEAST_RAGGED_ROWS:
                raise self._wrong_width(lines[0], size)
            log.warning(
                f"{self.path}: rows have {size} cells in place of {self.width}, first on line {lines[0]}; "
                f"took the first {min(size, self.width)} to mean the same throughout"
            )

    def plain_numbers(self) -> Array | None:
        """(rows, width) at C's speed, if all the data are finite numbers with decimal points. Otherwise None."""
        delimiter = None if self._delimiter == " " else self._delimiter
        with self._open() as stream:
            try:
                values = np.loadtxt(stream, delimiter=delimiter, skiprows=len(self.preamble), comments=None, ndmin=2)
            except ValueError:
                return None
        return values if values.shape[1] == self.width and np.isfinite(values).all() else None

    def _open(self) -> TextIO:
        return self.path.open(encoding=self._encoding, errors="replace")

    def _wrong_width(self, line: int, cells: int) -> InputError:
        return InputError(f"{self.path}: line {line}: {cells} cells, where the table has {self.width}")

    def _named_width(self) -> int | None:
        """The width of a header with x and y just above the first numbers, unless it has an unnamed index."""
        for (_, names), (_, cells) in itertools.pairwise(self.sample):
            if any(map(_looks_numeric, cells)):
                return (
                    len(names) if {"x", "y"} <= {name.lower() for name in names} and self._fits(names, cells) else None
                )
        return None

    def _fits(self, names: list[str], cells: list[str]) -> bool:
        """Whether a header fits a row. It may be longer, except between spaces, where a name may be several words."""
        return len(names) == len(cells) or (len(names) > len(cells) and self._delimiter != " ")

    def numbers(self, line: int, cells: list[str], columns: list[int]) -> list[float]:
        """The values in these columns of one row. Raises unless all are finite."""
        values = [self.number(cells[column]) for column in columns]
        if not math.isfinite(sum(values)):
            column = next((c for c, value in zip(columns, values, strict=True) if not math.isfinite(value)), columns[0])
            mark = "comma" if self._decimal_comma else "point"
            raise InputError(
                f"{self.place(line, column)}: '{cells[column]}' is NaN, infinite or no number with a decimal {mark}"
            )
        return values

    def place(self, line: int, column: int) -> str:
        """The start of a message about one cell."""
        return f"{self.path}: line {line}, column {self.column_name(column)}"

    def column_name(self, column: int) -> str:
        return f"'{self.header[column]}'" if self.header else str(column + 1)

    def number(self, cell: str) -> float:
        """NaN if the cell holds no number."""
        if "_" in cell or (self._decimal_comma and "." in cell):
            return math.nan
        try:
            return float((cell.replace(",", ".") if self._decimal_comma else cell).replace("−", "-"))
        except ValueError:
            return math.nan

    def _raw_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Like `rows`, but of any width, and from the top of the file until the header has been found."""
        with self._open() as stream:
            reader = _split(stream, self._delimiter)
            try:
                for row in reader:
                    cells = self._trimmed(row)
                    if cells and reader.line_num >= self._first_line and not self._is_comment(cells):
                        yield reader.line_num, cells
            except csv.Error as error:
                raise InputError(f"{self.path}: line {reader.line_num}: {error}") from None

    def _trimmed(self, row: list[str]) -> list[str]:
        """Without spaces, the marks that joining files leaves, and the empty cells of stray delimiters."""
        cells = [cell.strip().strip("\ufeff\x1a") for cell in row]
        least_cells = (self.width or len(cells)) if self._gaps and any(cells) else 0
        while len(cells) > least_cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_comment(self, cells: list[str]) -> bool:
        """Whether a row is a comment. One that fits the table is data, since `#1` may be a name."""
        if not (self.width and cells[0].startswith(("#", "```"))):
            return False
        return len(cells) != self.width or self._is_remark(cells)

    def _is_remark(self, cells: list[str]) -> bool:
        """A comment that was split into words, and so may have any number of cells."""
        return self._delimiter == " " and cells[0] == "#"

    def _header_with(self, names: Collection[str]) -> list[str] | None:
        for line, cells in self.sample:
            if any(cell.casefold() in names for cell in cells):
                self._first_line, self.width = line + 1, len(cells)
                return cells
        return None

    def _find_header(self) -> list[str] | None:
        """The fullest row of words above the first row that is as numeric as the table's rows are."""
        numeric = [sum(map(_looks_numeric, cells)) for _, cells in self.sample]
        usual = _most_usual(numeric)
        if not usual:
            raise InputError(f"{self.path}: holds no rows of numbers")
        header = None
        for (line, cells), count in zip(self.sample, numeric, strict=True):
            if self._is_remark(cells) or (cells[0].startswith("#") and len(cells) != self.width and count):
                continue
            # A damaged first row is data, to be refused with its line, and no title to pass over.
            is_like_data = count >= (usual + 1) // 2 and len(cells) > self.width // 2
            if is_like_data and (header or not _counts_columns(cells)):
                self._first_line = line
                break
            if len(cells) in (self.width, self.width - 1) and len(cells) > 1:
                names = [""] * (self.width - len(cells)) + cells  # R gives its index column no name
                names[0] = re.sub(r"^[#%].*: ", "", names[0]).lstrip("# ")
                header = max(names, header or [], key=lambda row: sum(map(bool, row)))
        return header

    def _uses_decimal_comma(self) -> bool:
        """By the majority of the sample's numbers. Raises if each comma could as well set off thousands."""
        cells = [(line, cell) for line, row in self.sample for cell in row if _looks_numeric(cell)]
        commas = [(line, cell) for line, cell in cells if "," in cell]
        if len(commas) < sum("." in cell for _, cell in cells):
            return False
        if commas and self._delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
            line, cell = commas[0]
            raise InputError(f"{self.path}: line {line}: '{cell}' may be a decimal or thousands; use a decimal point")
        return bool(commas)


def _most_usual(counts: list[int]) -> int:
    """A tie goes to the later rows, since titles come first."""
    return Counter(reversed(counts)).most_common(1)[0][0]


def _looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[+\-−]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?", cell.strip()) is not None


def _counts_columns(cells: list[str]) -> bool:
    """Whether the row is the header that pandas gives columns with no names: 0, 1, 2 and so on, and then a label."""
    numbers = [str(index) for index in range(len(cells))]
    return (len(cells) > 2 and cells[:-1] == numbers[:-1]) or (not cells[0] and cells[1:-1] == numbers[:-2])


def _split(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(lines: list[str]) -> str:
    unpadded = (re.sub(r"\s* \s*", " ", line[:_SAMPLE_CHARACTERS].replace("\0", "").strip()) for line in lines)
    import clevercsv  # slow to import, and most files do not need it

    dialect = clevercsv.Detector().detect("\n".join(unpadded), list("\t;|, "))
    return (dialect and dialect.delimiter) or ","


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers at full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(["'" + cell if _is_formula(cell) else cell for cell in row])  # type: ignore[operator]
    return buffer.getvalue()


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")))
