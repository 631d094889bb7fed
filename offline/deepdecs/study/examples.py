"""The shipped example studies, and writing a new study into a folder."""

import contextlib
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deepdecs.io.tables import csv_text
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import share_directory

SORTER = "sorter"
_SIZES = {"train": 4000, "calibration": 2000, "test": 10000}
_SEQUENCES = {"train": 800, "calibration": 300, "test": 1200, "validation": 800}
_SIDE = 24  # pixels


def example_files(example: str) -> dict[str, bytes]:
    """An example's files by name, with synthetic data sets for the sorter and the camera."""
    examples = {study.parent.name: study.parent for study in (share_directory() / "config").glob("*/study.yaml")}
    if example not in examples:
        raise InputError(f"there is no example '{example}'{suggest(example, examples)}")
    files = {path.name: path.read_bytes() for path in sorted(examples[example].iterdir())}
    if example == SORTER:
        random = np.random.default_rng(0)
        files |= {f"{role}.csv": _parts(random, count).encode() for role, count in _SIZES.items()}
    if example == "camera":
        random = np.random.default_rng(0)
        for role, count in _SEQUENCES.items():
            files |= {f"{role}/{name}": content for name, content in _image_folder(random, role, count).items()}
    return files


def write_study(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Write all the files or none, and never over another. Gives the paths of the folder's new entries."""
    paths = list(dict.fromkeys(folder / Path(name).parts[0] for name in files))
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: exists already; choose an empty folder")
    try:
        with contextlib.ExitStack() as undo:
            for level in reversed([folder, *folder.parents]):
                if not level.exists():
                    level.mkdir()
                    undo.callback(level.rmdir)
            with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch, contextlib.ExitStack() as moves:
                for name, content in files.items():
                    Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(scratch, name).write_bytes(content)
                for path in paths:
                    Path(scratch, path.name).rename(path)
                    moves.callback(path.rename, Path(scratch, path.name))
                moves.pop_all()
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


def _image_folder(random: np.random.Generator, role: str, count: int) -> dict[str, bytes]:
    """`count` sequences of PNG files under their classes, and the table that lists them."""
    from PIL import Image

    files, rows = {}, []
    for sequence in range(count):
        is_blocked = sequence % 2 == 1
        for zone, frame in enumerate(_approach(random, is_blocked)):
            name, buffer = f"{'blocked' if is_blocked else 'clear'}/{sequence}_{zone}.png", io.BytesIO()
            Image.fromarray(frame).save(buffer, "png")
            files[name] = buffer.getvalue()
            rows.append([name, f"{role}_{sequence}", zone])
    return files | {"frames.csv": csv_text(["file", "sequence", "zone"], rows).encode()}


def _approach(random: np.random.Generator, is_blocked: bool) -> Array:
    """Three grey frames of one scene, each nearer than the last. A person is an upright shape, and a puddle a flat one.

    The fog and the shapes stay the same from frame to frame, so a scene that is misread tends to be misread again.
    """
    zoom = np.array([1.0, 1.3, 1.7])[:, None, None]
    y, x = np.mgrid[-1 : 1 : _SIDE * 1j, -1 : 1 : _SIDE * 1j][:, None] / zoom

    def shape(width: float, height: float) -> Array:
        centre_x, centre_y = random.uniform(-0.3, 0.3, 2)
        return np.asarray(np.exp(-(((x - centre_x) / width) ** 2) - ((y - centre_y) / height) ** 2))

    rails = np.exp(-(((np.abs(x) - 0.4 - 0.25 * y) / 0.05) ** 2))
    scene = 0.4 * rails - random.uniform(0, 0.8) * shape(0.22, 0.08) - is_blocked * shape(0.08, 0.25)
    visibility = random.beta(2, 2)
    frames = random.uniform(0.45, 0.65) + 0.5 * visibility * scene + random.normal(0, 0.05, scene.shape)
    return np.asarray(np.clip(255 * frames, 0, 255).astype(np.uint8))
