"""Labels in hindsight: a moment after a look, the tracks show what driving on would have led to.

The frames round a look are joined into tracks, and `contacts` judges those as it judges a recording. So every look gets
its class whether the robot drove or stood, and whatever the network made of it.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.people.contacts import Moves, touches, true_classes
from deepdecs_ros.people.tracking import Frame, Memory
from deepdecs_ros.people.tracks import Tracks
from deepdecs_ros.robot.world import STOPPING_SECONDS, World

_SECOND = 1_000_000_000
#: Labelling several looks costs little more than labelling one.
_LOOKS_PER_BATCH = 5
_MAX_LOOKS = 4096
#: Slower than this share of its speed, the robot stands. Faster than this multiple, its odometry has jumped.
_STANDING, _JUMPING = 0.05, 4.0
#: A noisy detection is replaced by a line through those of the same person within this time either way.
_SMOOTHING_SECONDS = 0.35


class Stretch(NamedTuple):
    """What the robot did from one observation to the next. Standing while nobody asks it to move is no waiting."""

    metres: float
    driven: float  # seconds
    waited: float  # seconds
    contact: bool  # while driving


class Label(NamedTuple):
    """The truth about the observation with this stamp, in nanoseconds. Classes go by name, or by number from 0."""

    stamp: int
    true_class: int | str | None
    stretch: Stretch | None = None


class _Look(NamedTuple):
    stamp: int
    robot: complex
    direction: complex
    wanted: bool
    frame: Frame


class Hindsight:
    """Keeps the last few seconds of looks, and gives each its label once enough has been seen after it."""

    def __init__(self, world: World) -> None:
        self._world = world
        # Someone who is missed for a few frames is placed by their detections before and after.
        coast = Memory.of(world).coast
        self._margin = round(max(coast, _SMOOTHING_SECONDS) * _SECOND)
        self._delay = round(world.horizon * _SECOND) + self._margin
        self._longest_gap = round(max(coast, world.look) * _SECOND)
        self._looks: deque[_Look] = deque()
        self._labelled = 0  # how many of the looks are kept only for their frames
        self._stopped_at: int | None = None  # the end of the last stretch that was driven

    def observe(self, stamp: int, robot: complex, direction: complex, wanted: bool, frame: Frame) -> list[Label]:
        """The labels that are now due, oldest first. `wanted` says whether anyone asks the robot to move.

        `robot` and the unit vector `direction` are in the fixed frame of the detections.
        """
        look = _Look(stamp, robot, direction, wanted, frame)
        labels = [] if self._follows_on(look) else self.flush()
        self._looks.append(look)
        batch_end = self._labelled + _LOOKS_PER_BATCH
        if len(self._looks) > batch_end and stamp - self._looks[batch_end - 1].stamp >= self._delay:
            labels += self._label_until(batch_end)
        return labels

    def flush(self) -> list[Label]:
        """Label what is left, and start afresh. Looks whose horizon was not watched to its end get no class."""
        labels = self._label_until(len(self._looks) - 1) if len(self._looks) - 1 > self._labelled else []
        self._looks.clear()
        self._labelled, self._stopped_at = 0, None
        return labels

    def _follows_on(self, look: _Look) -> bool:
        """Not after a gap in the frames, or a jump in time or place: nothing is known of what lay between."""
        if not self._looks:
            return True
        gap = look.stamp - self._looks[-1].stamp
        farthest = _JUMPING * self._world.speed * max(gap / _SECOND, self._world.frame_seconds)
        near = abs(look.robot - self._looks[-1].robot) <= farthest
        return 0 < gap <= self._longest_gap and near and len(self._looks) < _MAX_LOOKS

    def _label_until(self, end: int) -> list[Label]:
        """Label the waiting looks before position `end`, each of which has another after it."""
        world, looks, due = self._world, list(self._looks), slice(self._labelled, end)
        # Each is (looks,). Times count from the oldest, since a float cannot hold a stamp's nanoseconds.
        times = np.array([look.stamp - looks[0].stamp for look in looks]) / _SECOND
        places = np.array([look.robot for look in looks], dtype=complex)
        directions = np.array([look.direction for look in looks], dtype=complex)
        tracks = _tracks_of([look.frame for look in looks], times, smoothed=world.sensor.noise > 0)

        classes = true_classes(tracks, world, times[due], places[due], directions[due])
        watched = times[due] + world.horizon <= times[-1] + 1e-6
        stretches = self._stretches(looks[due], tracks, times[due], np.diff(times)[due], np.diff(places)[due])
        labels = [
            Label(look.stamp, int(true_class) if known else None, stretch)
            for look, true_class, known, stretch in zip(looks[due], classes, watched, stretches, strict=True)
        ]

        self._labelled = end
        while looks[end].stamp - self._looks[0].stamp > self._margin:
            self._looks.popleft()
            self._labelled -= 1
        return labels

    def _stretches(
        self, looks: list[_Look], tracks: Tracks, starts: Array, seconds: Array, steps: Array
    ) -> list[Stretch]:
        """From each look, the robot made one of `steps` in `seconds`."""
        moving = np.abs(steps) > _STANDING * self._world.speed * seconds
        counted = np.zeros(len(looks))  # for how long from its start a stretch counts as driving
        for index, look in enumerate(looks):
            if moving[index]:
                counted[index] = seconds[index]
                self._stopped_at = look.stamp + round(seconds[index] * _SECOND)
            elif self._stopped_at is not None:
                stopping = STOPPING_SECONDS - (look.stamp - self._stopped_at) / _SECOND
                counted[index] = min(max(stopping, 0), seconds[index])

        origins = np.array([look.robot for look in looks], dtype=complex)
        moves = Moves(starts, starts + counted, origins, steps / seconds)
        contact = touches(tracks, moves, self._world.reach).by_move(len(looks)) & (counted > 0)
        waiting = ~moving & np.array([look.wanted for look in looks], dtype=bool)
        columns = (np.abs(steps) * moving, seconds * moving, seconds * waiting, contact)
        return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _tracks_of(frames: list[Frame], times: Array, *, smoothed: bool) -> Tracks:
    _, people = np.unique(np.concatenate([frame.ids for frame in frames]), return_inverse=True)
    numbers = np.repeat(np.arange(len(frames)), [len(frame.ids) for frame in frames])
    positions = np.concatenate([frame.positions for frame in frames])
    if smoothed and len(people):
        positions = _smoothed(times, people, numbers, positions)
    return Tracks.of(times[numbers], people, positions)


def _smoothed(times: Array, people: Array, frames: Array, positions: Array) -> Array:
    """Local linear regression. The nearest of many noisy detections is too near, which would invent contacts.

    `times` is (frames,). The others give the person, frame and position of each detection.
    """
    seen = np.zeros((people.max() + 1, len(times)))
    placed = np.zeros(seen.shape, dtype=complex)
    seen[people, frames], placed[people, frames] = 1, positions
    offsets = times[:, None] - times  # (neighbouring frame, frame)
    near = np.abs(offsets) <= _SMOOTHING_SECONDS
    count, first_moment, second_moment = ((seen @ (near * offsets**power))[people, frames] for power in range(3))
    total, weighted_total = ((placed @ (near * offsets**power))[people, frames] for power in range(2))
    determinant = count * second_moment - first_moment**2
    fitted = (second_moment * total - first_moment * weighted_total) / np.maximum(determinant, 1e-12)
    return np.asarray(np.where(determinant > 1e-12, fitted, positions))
