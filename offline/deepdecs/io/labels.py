"""What a data set says about each input: its class, numbered from 0 in the study's order, its group and its context."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

_TRUTHS = {"false": "0", "true": "1", "no": "0", "yes": "1"}


def folded(name: str) -> str:
    """The form in which names are compared: letter case and stray blanks do not matter."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def classes_of_labels(labels: Sequence[str], classes: Sequence[str], place: Callable[[int], str]) -> Array:
    """Labels are class names, or positions in `classes` counted from 0 or from 1. `place(row)` is for errors."""
    index = {folded(name): number for number, name in enumerate(classes)}
    distinct = list(dict.fromkeys(labels))
    found = {label: index.get(folded(label), index.get(_whole(label))) for label in distinct}
    numbered = not any(_whole(name) for name in classes) and all(map(_whole, distinct))
    if numbered:
        # Every class must occur, so the smallest label tells where the counting starts.
        first = 0 if min(int(_whole(label)) for label in distinct) <= 0 else 1
        positions = {label: int(_whole(label)) - first for label in distinct}
        found = {label: position if 0 <= position < len(classes) else None for label, position in positions.items()}
    for label, number in found.items():
        if number is None:
            raise InputError(
                f"{place(labels.index(label))}: the label '{label}' is not a class{suggest(label, classes)}"
            )
    return np.array([found[label] for label in labels], dtype=int)


def as_bits(cells: list[str]) -> list[str]:
    """The cells, with true and false replaced by 1 and 0."""
    return [{"true": "1", "false": "0"}.get(cell.lower(), cell) for cell in cells]


def classes_of_one_hot(columns: Array, place: Callable[[int], str]) -> Array:
    """Class numbers from one-hot rows (inputs, classes)."""
    wrong = ((columns == 1).sum(axis=1) != 1) | ((columns != 0).sum(axis=1) != 1)
    if wrong.any():
        raise InputError(f"{place(int(wrong.argmax()))}: a one-hot label needs one 1 and otherwise 0")
    return np.asarray(columns.argmax(axis=1))


def group_names(cells: Sequence[str], place: Callable[[int], str]) -> Array:
    """Normalised group names: `Video 1` is `video 1`, and `7.0` is `7`."""
    names = {cell: re.sub(r"^(\d+)[.,]0$", r"\1", folded(cell)) for cell in dict.fromkeys(cells)}
    for cell, name in names.items():
        if name in ("", "nan"):
            raise InputError(f"{place(cells.index(cell))}: the group is missing; every input needs one")
    return np.array([names[cell] for cell in cells], dtype=object)


def context_values(cells: Sequence[str], place: Callable[[int], str]) -> Array:
    """Values of a model's variable, with false and true as 0 and 1."""
    values = {cell: _TRUTHS.get(folded(cell)) or _whole(cell) for cell in dict.fromkeys(cells)}
    for cell, value in values.items():
        if not value or abs(int(value)) >= 2**31:
            raise InputError(
                f"{place(cells.index(cell))}: the context '{cell}' is no value of a model's variable; "
                "write a whole number, true or false"
            )
    return np.array([int(values[cell]) for cell in cells], dtype=np.int64)


def _whole(label: str) -> str:
    """The label as a plain integer, or "" if it is none."""
    try:
        value = float(label.replace(",", "."))
    except ValueError:
        return ""
    return str(int(value)) if value.is_integer() else ""
