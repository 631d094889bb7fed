"""The examples that are copied as they are. The sorter also gets made-up data."""

import numpy as np

from deepdecs.io.tables import csv_text
from deepdecs.study.starter import SORTER, Start
from deepdecs_ros.errors import InputError

_SIZES = {"train": 4000, "calibration": 2000, "test": 10000}


def starter_files(example: str, shipped: dict[str, bytes], start: Start) -> dict[str, str]:
    if start.is_for_a_robot:
        raise InputError(f"a recording and a robot's speed and size are for the example 'crowd', not '{example}'")
    if example != SORTER:
        return {}
    random = np.random.default_rng(0)
    return {f"{role}.csv": _parts(random, count) for role, count in _SIZES.items()}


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
