"""The tables that some data sets keep beside their tracks: 01_tracksMeta.csv and 01_recordingMeta.csv."""

import re
from pathlib import Path

from deepdecs.files.tables import Table
from deepdecs.files.tracks.names import CLASS_NAMES, NAMES, column_named, plain_id

_COMPANION = re.compile(r"(?P<of>.*?)[_. -]?(meta(data)?|classes)", re.IGNORECASE)


def is_companion(file: Path) -> bool:
    return _COMPANION.fullmatch(file.stem) is not None


def classes_by_id(path: Path) -> tuple[str, dict[str, str]] | None:
    """The name of the table that gives each track's class, and what it gives."""
    for table in _companions(path, path.stem):
        person, kind = column_named(table.header, NAMES["id"]), column_named(table.header, CLASS_NAMES)
        if person is not None and kind is not None:
            return table.path.name, {plain_id(cells[person]): cells[kind] for _, cells in table.rows()}
    return None


def frame_rate(path: Path) -> float | None:
    for table in _companions(path, re.sub("tracks$", "recording", path.stem)):
        column = column_named(table.header, ["framerate|fps"])
        if column is not None and (rate := table.number(table.sample[0][1][column])) > 0:
            return rate
    return None


def _companions(path: Path, stem: str) -> list[Table]:
    beside = ((file, _COMPANION.fullmatch(file.stem)) for file in sorted(path.parent.glob("*.csv")) if file != path)
    return [Table(file, gaps=True) for file, found in beside if found and found["of"] == stem]
