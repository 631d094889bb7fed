"""The shipped example studies, and writing a new study into a folder."""

import contextlib
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deepdecs.io.tables import csv_text
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import share_directory

SORTER = "sorter"
_SIZES = {"train": 4000, "calibration": 2000, "test": 10000}


def example_files(example: str) -> dict[str, bytes]:
    """By name. The sorter also gets synthetic data sets."""
    examples = {study.parent.name: study.parent for study in (share_directory() / "config").glob("*/study.yaml")}
    if example not in examples:
        raise InputError(f"there is no example '{example}'{suggest(example, examples)}")
    files = {path.name: path.read_bytes() for path in sorted(examples[example].iterdir())}
    if example == SORTER:
        random = np.random.default_rng(0)
        files |= {f"{role}.csv": _parts(random, count).encode() for role, count in _SIZES.items()}
    return files


def write_study(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Write all the files or none, and never over another. Gives their paths."""
    paths = [folder / name for name in files]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: exists already; choose an empty folder")
    try:
        with contextlib.ExitStack() as undo:
            for level in reversed([folder, *folder.parents]):
                if not level.exists():
                    level.mkdir()
                    undo.callback(level.rmdir)
            with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
                for name, content in files.items():
                    Path(scratch, name).write_bytes(content)
                for path in paths:
                    Path(scratch, path.name).rename(path)
                    undo.callback(path.unlink)
            undo.pop_all()
    except OSError as error:
        raise InputError(f"{folder}: the study cannot be written: {error.strerror}") from None
    return paths


def _parts(random: np.random.Generator, count: int) -> str:
    """Synthetic gauge readings, as deviations from nominal. A faulty part is light, and too wide or too narrow."""
    faulty = random.random(count) < 0.1
    readings = random.normal(size=(count, 3))
    flaws = np.column_stack([np.full(count, -2.0), random.choice([-2.5, 2.5], count), np.ones(count)])
    readings[faulty] += flaws[faulty]
    rows = (
        [*row, "faulty" if broken else "good"] for row, broken in zip(readings.round(5).tolist(), faulty, strict=True)
    )
    return csv_text(["weight", "width", "roughness", "label"], rows)
