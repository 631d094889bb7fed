"""Scores of a front: hypervolume (higher is better) and IGD from a reference front (lower is better)."""

import math
from collections.abc import Sequence

import moocore
import numpy as np

from deepdecs.synthesis.results.front import Front
from deepdecs_ros.arrays import Array


def hypervolume(front: Front, reference: Sequence[float]) -> float:
    points = _finite(front)
    return float(moocore.hypervolume(points, ref=list(reference), maximise=front.maximise)) if len(points) else 0.0


def igd(front: Front, ideal: Front) -> float:
    """The mean distance from each point of `ideal` to the nearest of `front`, in the objectives' own units."""
    points, targets = _finite(front), _finite(ideal)
    return (
        float(moocore.igd(points, ref=targets, maximise=front.maximise)) if len(points) and len(targets) else math.inf
    )


def default_reference(fronts: Sequence[Front]) -> list[float]:
    """A tenth of each objective's range beyond its worst value on any front, so that the ends count too."""
    points = np.vstack([_finite(front) for front in fronts])
    if not len(points):
        return [0.0] * points.shape[1]
    margin = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0) / 10, 1.0)
    return np.where(fronts[0].maximise, points.min(axis=0) - margin, points.max(axis=0) + margin).tolist()  # type: ignore[no-any-return]


def _finite(front: Front) -> Array:
    return np.asarray(front.values[np.isfinite(front.values).all(axis=1)])
