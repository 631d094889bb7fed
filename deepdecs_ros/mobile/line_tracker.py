"""The tracker of format 2 bundles and of the paper's: global nearest-neighbour association, then least-squares lines.

One line is fitted to each person's last second, and another to their last few detections. The first is steady under
noise, and the second follows a turn sooner. Nothing older counts, so the estimate is independent of when it began.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.world import World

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


_MAX_FRAMES = 256


class Memory(NamedTuple):
    """Spans in seconds. Each ends between two frames, so that rounding cannot decide whether a frame is in it."""

    window: float  # of the steady fit
    recent: float  # of the quick fit
    coast: float  # someone who was not detected for longer is gone

    @classmethod
    def of(cls, world: World) -> "Memory":
        def span(seconds: float, least_frames: int) -> float:
            return (max(round(seconds / world.frame_seconds), least_frames) + 0.5) * world.frame_seconds

        return cls(span(1.0, 3), span(0.3, 1), span(0.4, 2))


class People(NamedTuple):
    """Estimates in the fixed frame. Each field is (people,)."""

    ids: Array
    positions: Array
    velocities: Array
    recent_velocities: Array
    watched: Array  # seconds since the oldest detection in the window
    missed: Array  # seconds since the newest

    def only(self, kept: Array) -> "People":
        return People(*(field[kept] for field in self))


def estimate(ids: Array, ages: Array, positions: Array, seen: Array, memory: Memory) -> People:
    """`ages` (frames,) are seconds before now. `positions` (people, frames) count where `seen`, at least once each."""
    missed = np.where(seen, ages, np.inf).min(axis=1)
    watched = np.where(seen, ages, 0).max(axis=1)
    _, velocities = _fit_lines(ages, positions, seen)
    lately = seen & (ages <= missed[:, None] + memory.recent)
    now, recent_velocities = _fit_lines(ages, positions, lately, otherwise=velocities)
    return People(ids, now, velocities, recent_velocities, watched, missed)


def _fit_lines(ages: Array, positions: Array, used: Array, otherwise: Array | float = 0.0) -> tuple[Array, Array]:
    """Each row's position now and velocity, by least squares. With one detection, the velocity is `otherwise`."""
    weights = used / used.sum(axis=1, keepdims=True)
    mean_age, mean_position = weights @ ages, (weights * positions).sum(axis=1)
    earlier = ages - mean_age[:, None]
    variance = (weights * earlier**2).sum(axis=1)
    covariance = (weights * earlier * (positions - mean_position[:, None])).sum(axis=1)
    velocities = np.where(variance > 1e-9, -covariance / np.maximum(variance, 1e-9), otherwise)
    return mean_position + velocities * mean_age, velocities


class Frame(NamedTuple):
    """One frame's detections within the sensor's range, each with its id."""

    time: float
    ids: Array
    positions: Array


class Tracker:
    """Follows people frame by frame, in memory that does not grow."""

    def __init__(self, world: World) -> None:
        self._range, self._memory = world.sensor.range, Memory.of(world)
        self._associator = Associator(coast=self._memory.coast, noise=world.sensor.noise)
        self._frames: deque[Frame] = deque(maxlen=_MAX_FRAMES)

    @property
    def newest_frame(self) -> Frame:
        return self._frames[-1]

    def update(self, time: float, robot: complex, positions: Array, ids: Array | None = None) -> People:
        """Everyone known after this frame. `robot` and `positions` (n,) are in a fixed frame; `ids` are integers.

        If time does not advance, all that came before is forgotten.
        """
        if not (np.isfinite(positions).all() and np.isfinite([time, robot]).all()):
            raise InputError("a position holds NaN or infinity")
        if ids is not None and len(np.unique(ids)) < len(ids):
            raise InputError("two detections in one message have the same id")
        frames = self._frames
        if frames and time <= frames[-1].time:
            frames.clear()
        in_range = np.abs(positions - robot) <= self._range
        ids = self._associator.assign(time, positions[in_range]) if ids is None else ids[in_range]
        frames.append(Frame(time, ids, positions[in_range]))
        while time - frames[0].time > self._memory.window:
            frames.popleft()

        everyone, rows = np.unique(np.concatenate([frame.ids for frame in frames]), return_inverse=True)
        columns = np.repeat(np.arange(len(frames)), [len(frame.ids) for frame in frames])
        seen = np.zeros((len(everyone), len(frames)), dtype=bool)
        history = np.zeros(seen.shape, dtype=complex)
        seen[rows, columns], history[rows, columns] = True, np.concatenate([frame.positions for frame in frames])
        people = estimate(everyone, time - np.array([frame.time for frame in frames]), history, seen, self._memory)
        return people.only(people.missed <= self._memory.coast)
