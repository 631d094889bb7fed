"""The recordings that paths and patterns stand for, and the metadata tables beside them (01_tracksMeta.csv)."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from deepdecs.io.bags import METADATA, bag_name
from deepdecs.io.files import in_natural_order
from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.columns import CLASS_NAMES, NAMES, column_named, plain_id
from deepdecs_ros.errors import InputError

#: One or several files, folders or patterns.
Given = Path | str | Sequence[Path | str]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_ABOUT_THE_DATA = re.compile(r"\..*|(read_?me|licen[cs]e|notes?|changelog)\b.*", re.IGNORECASE)


def as_paths(given: Given | None) -> list[Path]:
    return [Path(one) for one in ([given] if isinstance(given, str | os.PathLike) else given or [])]


def find_recordings(given: Given) -> list[Path]:
    """Tables and bags, each once: in the order given, and within a folder or a pattern by name."""
    found: dict[Path, Path] = {}
    for path in as_paths(given):
        for recording in _recordings_of(path):
            found.setdefault(recording.resolve(), recording)
    return list(found.values())


def name_of(recordings: Sequence[Path]) -> str:
    if len(recordings) == 1:
        return recordings[0].name or recordings[0].resolve().name
    return f"{recordings[0].name} and {len(recordings) - 1} more"


def is_recording(path: Path) -> bool:
    """Whether it exists, and is a table or a bag by its name."""
    if path.is_dir():
        return _is_one_bag(path)
    is_table = path.suffix.lower() in _TABLE_SUFFIXES and not _ABOUT_THE_DATA.fullmatch(path.name)
    return path.is_file() and (is_table or bag_name(path) is not None)


def _recordings_of(path: Path) -> list[Path]:
    if path.is_dir():
        found = _in_folder(path)
        if not found:
            kinds = ", ".join(_TABLE_SUFFIXES)
            raise InputError(f"{path}: not a bag, and holds no bag (.mcap, .db3, .bag) and no table ({kinds})")
        return found
    if path.exists() or not re.search(r"[*?[]", str(path)):
        return [path]
    matches = in_natural_order(map(Path, glob.glob(str(path), recursive=True)))
    found = [one for match in matches for one in (_in_folder(match) if match.is_dir() else _as_member(match))]
    if not found:
        raise InputError(f"{path}: no table or bag fits this pattern")
    return found


def _in_folder(folder: Path) -> list[Path]:
    """Deeper folders are searched too, but not a study's, nor those that hold our own results."""
    if _is_one_bag(folder):
        return [folder]
    found = []
    for entry in in_natural_order(folder.iterdir()):
        if not entry.is_dir():
            found += _as_member(entry)
        elif not (entry.name.startswith(".") or (entry.is_symlink() and not _is_one_bag(entry)) or _is_ours(entry)):
            found += _in_folder(entry)
    return found


def _as_member(file: Path) -> list[Path]:
    return [file] if is_recording(file) and not is_companion(file) else []


def _is_ours(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("study.yaml", "drives.csv", "data/train.npz", "verdict.json"))


def _is_one_bag(folder: Path) -> bool:
    """With no metadata, its files must be those of one split recording: walk_0.mcap, walk_1.mcap and so on."""
    files = [file for file in in_natural_order(folder.iterdir()) if bag_name(file)]
    if not files or (folder / METADATA).is_file():
        return bool(files)
    name = bag_name(files[0])
    return {*map(bag_name, files)} == {name} and (name == folder.name or files[0].name.startswith(f"{name}_0."))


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


def rate_in_metadata(path: Path) -> float | None:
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
