"""Telling who is who in detections that carry no ids.

Each known person is carried forward at their velocity. The new detections are matched to those forecasts so that the
total distance is least (global nearest neighbour). A detection that is near no forecast is someone new.
"""

import numpy as np

from deepdecs_ros.arrays import Array

_GATE_METRES = 0.5
_GATE_DEVIATIONS = 5.0
#: By how much a velocity may be wrong: someone new is taken to stand, and may be running.
_SURPRISE_SPEED = 3.0
_SMOOTHING_SECONDS = 0.3


class Associator:
    """Forgets whoever has not been detected for `coast` seconds. `noise` is the sensor's, in metres."""

    def __init__(self, *, coast: float, noise: float = 0.0) -> None:
        # Imported here, since nodes that never associate would pay half a second and 38 MB for it.
        from scipy.optimize import linear_sum_assignment

        self._least_total = linear_sum_assignment
        self._coast, self._gate = coast, _GATE_METRES + _GATE_DEVIATIONS * noise
        self._next_id = 0
        # Each is (known people,).
        self._ids, self._times = np.zeros(0, dtype=np.int64), np.zeros(0)
        self._positions, self._velocities = np.zeros(0, dtype=complex), np.zeros(0, dtype=complex)

    def assign(self, time: float, positions: Array) -> Array:
        """An id for each of a frame's `positions` (n,), which are in a fixed frame. Times must increase."""
        ages = time - self._times
        alive = np.flatnonzero((ages > 0) & (ages <= self._coast))
        known, detected = self._match(alive, ages[alive], positions)

        ids, velocities = np.full(len(positions), -1, dtype=np.int64), np.zeros(len(positions), dtype=complex)
        ids[detected] = self._ids[known]
        newcomers = np.flatnonzero(ids < 0)
        ids[newcomers] = self._next_id + np.arange(len(newcomers))
        self._next_id += len(newcomers)
        measured = (positions[detected] - self._positions[known]) / ages[known]
        trust = ages[known] / (ages[known] + _SMOOTHING_SECONDS)
        velocities[detected] = (1 - trust) * self._velocities[known] + trust * measured

        missed = np.zeros(len(ages), dtype=bool)
        missed[alive] = True
        missed[known] = False
        self._ids = np.concatenate([ids, self._ids[missed]])
        self._times = np.concatenate([np.full(len(ids), time), self._times[missed]])
        self._positions = np.concatenate([positions, self._positions[missed]])
        self._velocities = np.concatenate([velocities, self._velocities[missed]])
        return ids

    def _match(self, alive: Array, ages: Array, positions: Array) -> tuple[Array, Array]:
        """Pairs of a known person and a detection."""
        forecasts = self._positions[alive] + self._velocities[alive] * ages
        distances = np.abs(forecasts[:, None] - positions)  # (alive, detections)
        gates = self._gate + _SURPRISE_SPEED * ages
        # Leaving a pair unmatched costs the same however far apart they are.
        rows, columns = self._least_total(np.minimum(distances, gates.max(initial=0)))
        near = distances[rows, columns] < gates[rows]
        return alive[rows[near]], columns[near]
