"""The tables that some data sets keep beside their tracks: 01_tracksMeta.csv and 01_recordingMeta.csv."""

import re
from pathlib import Path

from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.names import CLASS_NAMES, NAMES, column_named, plain_id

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
    for table in _companions(path, _recording_stem(path)):
        column = column_named(table.header, ["framerate|fps"])
        if column is not None and (rate := table.number(table.sample[0][1][column])) > 0:
            return rate
    return None


def companion_files(path: Path) -> list[Path]:
    """All that reading the table at `path` may depend on."""
    return [*_files_about(path, path.stem), *_files_about(path, _recording_stem(path))]


def _recording_stem(path: Path) -> str:
    return re.sub("tracks$", "recording", path.stem)


def _companions(path: Path, stem: str) -> list[Table]:
    return [Table(file, gaps=True) for file in _files_about(path, stem)]


def _files_about(path: Path, stem: str) -> list[Path]:
    beside = ((file, _COMPANION.fullmatch(file.stem)) for file in sorted(path.parent.glob("*.csv")) if file != path)
    return [file for file, found in beside if found and found["of"] == stem]
