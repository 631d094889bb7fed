"""Confusion matrices: one K×K block for each verifier outcome, one under another, rows true and columns predicted."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.files import in_natural_order, read_text
from deepdecs.io.labels import folded
from deepdecs.limits import MAX_CLASSES, MAX_OUTCOMES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+([.,]0+)?")
_NEARLY_A_NUMBER = re.compile(r"(?=.*\d)[\W\d_]+|[+-]?(nan|inf(inity)?)|n/?a|null|none|#\S+|[-?]?", re.IGNORECASE)
_BARS = "|│┃║"
#: A line of a ruled table, in Markdown, reStructuredText, box-drawing characters or LaTeX.
_RULE = re.compile(r"(?=.*[-=─━═]{2})[-=+:| \t\u2500-\u257f]+|\s*\\(hline|(top|mid|bottom)rule|begin|end)\b.*")
_ROLE = re.compile(r"^(pred(icted)?|true|actual)[ _:.-]+")  # before a class's name
_CORNER = re.compile(r"|.*[a-z] ?[\\/]+ ?[a-z].*|(y_)?(pred(icted|iction)?|true|actual)", re.IGNORECASE)
_MAX_LINE_LENGTH = 100_000


class _Row(NamedTuple):
    place: str
    cells: list[str]
    label: str = ""
    columns: Sequence[str] = ()  # the cells of the last heading above it that had enough of them


def read_matrices(path: Path, classes: Sequence[str] | int, grades: Sequence[int] | None = None) -> Array:
    """Counts (outcomes, K, K) from a file, or from a folder with a file per block, in the order of their names.

    Without `grades` there must be 2^n blocks.
    """
    names = [] if isinstance(classes, int) else list(classes)
    size = classes if isinstance(classes, int) else len(names)
    files = [path]
    if path.is_dir():
        files = in_natural_order(file for file in path.iterdir() if not file.name.startswith("."))
    read = [_numeric_rows(file, names, size) for file in files]
    rows = [row for own, _ in read for row in own]
    if not rows:
        raise InputError(f"{path}: holds no counts")
    rows = _without_index(rows, size)
    for place, cells, *_ in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(f"{place}: {len(cells)} counts, where the first row has {len(rows[0][1])}")
    width, blocks = len(rows[0][1]), len(rows) // size
    if width != size:
        raise InputError(f"{path}: the matrices have {width} columns, and the model has {size} classes")
    if len(rows) % size or (blocks != math.prod(grades) if grades is not None else blocks & (blocks - 1)):
        wanted = "2^n" if grades is None else math.prod(grades)
        raise InputError(
            f"{path}: {len(rows)} rows are not {wanted} blocks of {size}×{size}, one per verifier outcome "
            f"(the first row of counts is {rows[0][0].removeprefix(f'{path}: ')})"
        )
    if size > MAX_CLASSES or blocks > MAX_OUTCOMES:
        raise InputError(f"{path}: past the limit of {MAX_CLASSES} classes or {MAX_OUTCOMES} verifier outcomes")
    counts = np.array([[_count(cell, place) for cell in cells] for place, cells, *_ in rows]).reshape(
        blocks, size, size
    )
    _sort_classes(path, counts, rows, names)
    transposed = np.repeat([is_transposed for _, is_transposed in read], [len(own) for own, _ in read])[::size]
    if transposed.any():
        log.warning(f"{path}: by its headings the rows are the predicted classes, so it is read transposed")
        counts[transposed] = counts[transposed].transpose(0, 2, 1)
    for index in np.flatnonzero(counts.sum(axis=(0, 2)) == 0):
        raise InputError(f"{path}: class {names[index] if names else index + 1} has no test input")
    return counts


def matrices_text(counts: Array) -> str:
    """Counts (outcomes, K, K) in the plain format that `read_matrices` and the authors' tool read."""
    return "".join(" ".join(map(str, row)) + "\n" for row in counts.reshape(-1, counts.shape[-1]))


def better_order(counts: Array) -> Array | None:
    """For each true class, the predicted class that seems to stand for it. None if all are likely as they should be.

    Classes are permuted only where they are right for under a third as many inputs as they then are, which must be at
    least half, and where chance cannot explain that.
    """
    overall = counts.sum(axis=0)
    if (overall.diagonal() == overall.max(axis=1)).all():
        return None
    from scipy.optimize import linear_sum_assignment  # SciPy is slow to import
    from scipy.special import bdtr

    rates = overall / np.maximum(overall.sum(axis=1, keepdims=True), 1)
    best, order = linear_sum_assignment(rates, maximize=True)[1], np.arange(len(rates))
    for start in range(len(rates)):
        cycle = [start]
        while best[cycle[-1]] != start:
            cycle.append(best[cycle[-1]])
        right, permuted = (int(overall[cycle, columns].sum()) for columns in (cycle, best[cycle]))
        is_good = rates[cycle, best[cycle]].mean() >= max(0.5, 3 * rates[cycle, cycle].mean())
        if is_good and bdtr(right, right + permuted, 0.5) < 0.005:
            order[cycle] = best[cycle]
    return order if (order != np.arange(len(order))).any() else None


def warn_about_class_order(origin: object, counts: Array, class_mix: Sequence[float] | None) -> None:
    """Warn if the counts would make more sense with their classes in another order."""
    shares = counts.sum(axis=(0, 2)) / counts.sum()
    if better_order(counts) is not None:
        log.warning(f"{origin}: most predictions are wrong, as if the predicted classes were in another order")
    elif class_mix and _fits_better_reversed(shares, class_mix):
        log.warning(
            f"{origin}: the classes look as if they were in the other order: their shares are "
            f"{np.round(shares, 2).tolist()} here and {np.round(class_mix, 2).tolist()} in the model"
        )


def _lines_of_cells(path: Path) -> Iterator[tuple[int, str, list[str]]]:
    """Each row of the file: the number of the line on which it starts, its text and its cells."""
    text = read_text(path)
    if "[[" in text:
        # NumPy wraps long rows, so brackets end a row and line ends do not.
        number, counted_to = 1, 0
        yield from ((1, line, []) for line in text[: text.index("[[")].split("\n"))
        for row in re.finditer(r"\[([^\[\]]*)\]", text):
            number, counted_to = number + text.count("\n", counted_to, row.start()), row.start()
            yield number, "", row[1].replace(",", " ").split()
        return
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _MAX_LINE_LENGTH:
            raise InputError(f"{path}: line {number}: past the limit of {_MAX_LINE_LENGTH:,} characters a line")
        yield number, line, [] if _RULE.fullmatch(line) else _cells(line.partition("#")[0])


def _numeric_rows(path: Path, names: list[str], size: int) -> tuple[list[_Row], bool]:
    """The rows of counts, and whether they are the predicted classes."""
    rows: list[_Row] = []
    known = [folded(name) for name in names]
    labelled_index, headings = False, []
    columns: list[str] = []
    for number, line, cells in _lines_of_cells(path):
        place = f"{path}: line {number}"
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        words = [text if text in known else _ROLE.sub("", text) for text in map(folded, cells)]
        named = [word for word in words if word in known]
        if len(cells) > 2 and all(numeric[1:]) and not numeric[0]:
            if not rows and _is_sequence(cells[1:]) and _CORNER.fullmatch(cells[0]):
                labelled_index = True  # the header that pandas writes
                headings.append(line)
                continue
            rows.append(_Row(place, cells[1:], cells[0], columns))
        elif cells and all(numeric):
            rows.append(_Row(place, cells[labelled_index:], "", columns))
        elif _is_malformed_row(cells, numeric, len(rows), size) or _is_malformed_labelled_row(cells, numeric, known):
            others = [cell for cell, is_number in zip(cells, numeric, strict=True) if not is_number]
            culprit = next(filter(_NEARLY_A_NUMBER.fullmatch, others), others[-1])  # rather than the row's label
            cause = "lacks a count" if folded(culprit) in known else "is not a count"
            raise InputError(f"{place}: '{culprit}' {cause}")
        elif len(named) == size and named not in (known, words[-size:]):
            raise InputError(f"{place}: may or may not give the order of the classes; label the rows and the columns")
        elif len(cells) >= size and (len(named) == size or not {*columns} & {*known}):
            columns = words[-size:]
        if not rows:
            headings.append(line)
    labels = [row.label for row in rows[:size] if row.label] or [""] * size
    return rows, rows_are_predicted(str(path), headings, labels, known)


def _sort_classes(path: Path, counts: Array, rows: list[_Row], names: list[str]) -> None:
    """Puts each block in the order of `names`, by its labels. An axis without labels has the order of the other."""
    size, known = counts.shape[-1], [folded(name) for name in names]
    labels = [text if text in known else _ROLE.sub("", text) for text in (folded(row.label) for row in rows)]
    if not {*labels} & {*known} and len({*labels}) == size and not any(map(_NEARLY_A_NUMBER.fullmatch, labels)):
        known = list(dict.fromkeys(labels))  # the file's own names can still align its columns with its rows
        pairs = (f"'{label}' for {names[at] if names else f'class {at + 1}'}" for at, label in enumerate(known))
        log.warning(f"{path}: took {', '.join(pairs)}; to choose otherwise, use these names as a study's classes")
    for block, start in enumerate(range(0, len(rows), size)):
        orders = []
        for axis, given in (("rows", labels[start : start + size]), ("columns", list(rows[start].columns))):
            if known and sorted(given) == sorted(known):
                orders.append([given.index(name) for name in known])
            elif any(word in known and word != name for word, name in zip(given, known, strict=False)):
                raise InputError(f"{rows[start].place}: the {axis} are {', '.join(given)}, not {', '.join(known)}")
        if orders:
            counts[block] = counts[block][np.ix_(orders[0], orders[-1])]


def _is_malformed_row(cells: list[str], numeric: list[bool], rows_before: int, size: int) -> bool:
    """A title may stand above a block. To pass over a damaged row as one would drop its counts."""
    if not any(numeric):
        return len(cells) > 1 and all(map(_NEARLY_A_NUMBER.fullmatch, cells))
    starts_as_row = numeric[0] and (rows_before > 0 or sum(numeric) >= len(cells) - 1)
    return starts_as_row or rows_before % size > 0 or bool(_NEARLY_A_NUMBER.fullmatch(cells[0]))


def _is_malformed_labelled_row(cells: list[str], numeric: list[bool], class_names: list[str]) -> bool:
    """A label with nothing but near-numbers after it, as in `clear;1 500;30`, or a class's name with any number."""
    rest = "".join(cells[1:])
    if len(cells) > 2 and all(map(_NEARLY_A_NUMBER.fullmatch, cells[1:])) and re.search(r"\d", rest):
        return ":" not in rest  # a title may hold a time of day
    return any(numeric) and folded(cells[0]) in class_names


def _cells(line: str) -> list[str]:
    """Split at bars, semicolons, tabs, commas or blanks, whichever the line uses."""
    line = line.strip(" \xa0")
    if re.search(f"[{_BARS}]", line) or (" & " in line and re.search(r"\\\\( *\\hline)?$", line)):
        cells = re.split(f"[{_BARS}&]", re.sub(rf"^[{_BARS}]|([{_BARS}]|\\\\( *\\hline)?)$", "", line))
        # One bar may also set the labels off from counts that have only blanks between them.
        return [word for cell in cells for word in (cell.split() if len(cells) == 2 else [cell.strip(" *`")])]
    # A comma separates, unless it stands inside numbers that blanks already separate.
    commas = "," in line and not re.search(r"\d +\d", line)
    delimiter = ";" if ";" in line else "\t" if re.search(r"\S\t|^\t.*\t", line) else "," if commas else None
    if delimiter is None:
        return line.split()
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fits_better_reversed(shares: Array, class_mix: Sequence[float]) -> bool:
    """Whether the reversed class order clearly fits better. A test set need not have the model's mix."""
    as_given, in_reverse = (np.abs(order - class_mix).sum() for order in (shares, shares[::-1]))
    return bool(as_given > in_reverse + 0.3)


def _is_sequence(cells: list[str]) -> bool:
    """Whether they count up from 0 or from 1."""
    return any(cells == [str(first + index) for index in range(len(cells))] for first in (0, 1))


def _without_index(rows: list[_Row], size: int) -> list[_Row]:
    """Without a first column that only numbers the rows, as pandas writes one."""
    if any(len(row.cells) != size + 1 for row in rows):
        return rows
    first = [row.cells[0] for row in rows]
    restarts_in_each_matrix = _is_sequence(first[:size]) and first == first[:size] * (len(rows) // size)
    if _is_sequence(first) or restarts_in_each_matrix:
        return [row._replace(cells=row.cells[1:]) for row in rows]
    return rows


def _count(cell: str, place: str) -> int:
    if _GROUPED.fullmatch(cell):
        raise InputError(f"{place}: '{cell}' may be a decimal or have a thousands separator; write plain digits")
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not (0 <= value < 2**53 and value.is_integer()):
        raise InputError(f"{place}: '{cell}' is not a count; the matrices hold whole numbers of inputs, not rates")
    return int(value)


_PREDICTED, _TRUE, _ROWS, _COLUMNS = "P", "T", "R", "C"
_KINDS = {
    _PREDICTED: "pred(s|icted|ictions?)?|estimated|output",
    _TRUE: "true|truth|actual|reference|gt|target|observed",
    _ROWS: "rows?",
    _COLUMNS: "col(umn)?s?",
    "": "class(es)?|labels?|ground|y|values?|as",  # says nothing either way
}
_OTHER = "w"


def rows_are_predicted(place: str, headings: Sequence[str], row_labels: Sequence[str], names: Collection[str]) -> bool:
    """`headings` are the lines with no counts, and `names` the classes. Raises InputError if they read both ways."""
    lines = [kinds for line in headings if (kinds := _kinds(line, names))]
    for kinds in (line.replace(_OTHER, "") for line in lines):  # "rows: predicted", or "true classes in columns"
        if said := re.match("([RC])([PT])|([PT])([RC])", kinds):
            return set(said[0]) in ({_ROWS, _PREDICTED}, {_COLUMNS, _TRUE})
    labels = {_kinds(label, names).replace(_OTHER, "") for label in row_labels}
    if labels in ({_PREDICTED}, {_TRUE}):
        return labels == {_PREDICTED}
    for line in headings:  # a corner, "predicted \ true", names the rows first
        sides = [_kinds(side, names).replace(_OTHER, "") for side in re.split(r"[\\/]+", line)]
        if sides[:2] in ([_PREDICTED, _TRUE], [_TRUE, _PREDICTED]):
            return sides[0] == _PREDICTED
    axes = [
        line for line in lines if re.fullmatch(r"(Pw*)+|(Tw*)+", line) and line.count(_OTHER) in (0, len(row_labels))
    ]
    if len(axes) > 1 and axes[0][0] != axes[1][0]:  # as R and pandas print it: the columns' name above the rows'
        return axes[1][0] == _PREDICTED
    if not axes:
        return False
    if axes[0].count(axes[0][0]) > 1 or _OTHER not in axes[0]:  # in each column's name, or above them all
        return axes[0][0] == _TRUE
    if axes[0][0] == _PREDICTED:
        raise InputError(
            f"{place}: 'predicted' in the corner may name the rows or the columns; "
            "write 'true \\ predicted' there if the rows are the true classes, or else 'predicted \\ true'"
        )
    return False


def _kinds(text: str, names: Collection[str]) -> str:
    """A letter for each word. A class's name is one word, even if it is `true` or has a space in it."""
    text = folded(text)
    for name in sorted({*names, *(("true", "false") if "false" in text else ())}, key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", _OTHER, text)
    return "".join(
        next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), _OTHER)
        for word in re.findall(r"[^\W_]+", text)
    )
