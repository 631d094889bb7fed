"""The columns by which a tracker marks a row as lost, or as its own guess."""

import re
from enum import IntEnum

from deepdecs.mobile.recordings.names import bare_name


class RowStatus(IntEnum):
    SEEN = 0
    GUESSED = 1
    LOST = 2


_LOST = "lost|outside|outof(view|frame|sight)|missing|invalid|deleted|removed|gone|absent|untracked|not(tracked|found)"
_GUESSED = "generated|interpolated|extrapolated|predicted|guessed|imputed|coast(ed|ing)|synthetic|filled"
_SEEN = "valid|visible|detected|tracked|observed|measured|present|inview|found"
_YES, _NO = ("1", "1.0", "1,0", "true", "yes", "y", "t"), ("0", "0.0", "0,0", "false", "no", "n", "f")


class Flag:
    """One such column. Its name says what a yes means, or else its cells are words such as `lost`."""

    def __init__(self, column: int, name: str) -> None:
        self.column, self.name = column, name
        bare = bare_name(name).removeprefix("is").removesuffix("flag")
        self.tells = True
        self._by_cell: dict[str, RowStatus] = {}
        if status := _status_of(bare):
            self._by_cell = dict.fromkeys(_YES, status)
        elif re.fullmatch(_SEEN, bare):
            self._by_cell = dict.fromkeys(_NO, RowStatus.LOST)
        else:
            self.tells = re.fullmatch("(track(ing)?)?(status|state)|source|", bare) is not None and bool(name)

    def status(self, cell: str) -> RowStatus:
        cell = cell.lower()
        if cell not in self._by_cell:
            self._by_cell[cell] = _status_of(bare_name(cell))
        return self._by_cell[cell]


def _status_of(word: str) -> RowStatus:
    return (
        RowStatus.LOST
        if re.fullmatch(_LOST, word)
        else RowStatus.GUESSED
        if re.fullmatch(_GUESSED, word)
        else RowStatus.SEEN
    )
