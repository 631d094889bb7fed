"""From a data set's labels to classes, numbered from 0 in the study's order."""

import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest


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


def classes_of_one_hot(columns: Array, place: Callable[[int], str]) -> Array:
    wrong = ((columns == 1).sum(axis=1) != 1) | ((columns != 0).sum(axis=1) != 1)
    if wrong.any():
        raise InputError(f"{place(int(wrong.argmax()))}: a one-hot label needs one 1 and otherwise 0")
    return np.asarray(columns.argmax(axis=1))


def _whole(label: str) -> str:
    """The label as a plain integer, or "" if it is none."""
    try:
        value = float(label.replace(",", "."))
    except ValueError:
        return ""
    return str(int(value)) if value.is_integer() else ""
