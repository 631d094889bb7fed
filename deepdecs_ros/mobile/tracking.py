"""From frames of detections to people's positions and velocities, using only the past.

A straight line is fitted to each person's detections of the last second, and another to their last few. The first is
steady under noise, and the second follows a turn sooner. Nothing older counts, so the estimate does not depend on when
tracking began.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.association import Associator
from deepdecs_ros.mobile.world import World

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
