"""`deepdecs init`: a working study to change into one's own."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepdecs.files.spreadsheet import csv_text
from deepdecs.files.tracks.options import TrackOptions
from deepdecs.worlds.crowd.starter import site_study
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import share_directory

STARTER, CROWD = "sorter", "crowd"


def init(
    folder: Path | str,
    *,
    example: str | None = None,
    tracks: Path | str | None = None,
    reading: TrackOptions | None = None,
    speed: float | None = None,
    radius: float | None = None,
    agent_radius: float | None = None,
    leg: float | None = None,
    routes: Sequence[Sequence[float]] = (),
) -> list[Path]:
    """Write a study into `folder`, and return its files. Nothing is ever overwritten.

    With `tracks` or any fact of the robot it is a crowd study, and otherwise the sorter, unless `example` names one.
    Each of `routes` is from x, from y, to x and to y.
    """
    facts = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    robot = {key: value for key, value in facts.items() if value is not None}
    is_for_a_site = bool(tracks or robot or routes)
    example = example or (CROWD if is_for_a_site else STARTER)
    if is_for_a_site and example != CROWD:
        raise InputError(f"a recording and a robot's speed and size are for the example '{CROWD}', not '{example}'")
    examples = {study.parent.name: study.parent for study in (share_directory() / "config").glob("*/study.yaml")}
    if example not in examples:
        raise InputError(f"there is no example '{example}'{suggest(example, examples)}")
    files: dict[str, str | bytes] = {path.name: path.read_bytes() for path in sorted(examples[example].iterdir())}
    if is_for_a_site:
        template = (examples[example] / "study.yaml").read_text(encoding="utf-8")
        recording = Path(tracks) if tracks else None
        files["study.yaml"] = site_study(template, Path(folder), robot, routes, recording, reading or TrackOptions())
    if example == STARTER:
        random = np.random.default_rng(0)
        files |= {
            f"{role}.csv": _parts(random, count)
            for role, count in (("train", 4000), ("calibration", 2000), ("test", 10000))
        }
    paths = [Path(folder) / name for name in files]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: exists already; choose an empty folder")
    for path, content in zip(paths, files.values(), strict=True):
        write_atomically(path, content)
    return paths


def _parts(random: np.random.Generator, count: int) -> str:
    """Made-up gauge readings, as deviations from nominal. A faulty part is light, and too wide or too narrow."""
    faulty = random.random(count) < 0.1
    readings = random.normal(size=(count, 3))
    flaws = np.column_stack([np.full(count, -2.0), random.choice([-2.5, 2.5], count), np.ones(count)])
    readings[faulty] += flaws[faulty]
    rows = (
        [*row, "faulty" if broken else "good"] for row, broken in zip(readings.round(5).tolist(), faulty, strict=True)
    )
    return csv_text(["weight", "width", "roughness", "label"], rows)
