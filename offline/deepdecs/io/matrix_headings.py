"""Whether a confusion matrix's headings say that its rows are the predicted classes."""

import re
from collections.abc import Collection, Sequence

from deepdecs_ros.errors import InputError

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
    text = text.casefold()
    for name in sorted({*names, *(("true", "false") if "false" in text else ())}, key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", _OTHER, text)
    return "".join(
        next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), _OTHER)
        for word in re.findall(r"[^\W_]+", text)
    )
