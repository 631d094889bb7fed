"""Ground truth for a format 2 bundle: whether driving on would have touched anyone, and whether the robot did.

While robot and person each keep their velocity, the gap between them moves along a straight line. Its least length
has a closed form, so no contact falls between two samples.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.labels import STANDING, Labeller, Past, Stretch
from deepdecs_ros.mobile.scenes import closest_approach
from deepdecs_ros.mobile.tracks import LONGEST_STEP_SECONDS, Tracks, spread
from deepdecs_ros.mobile.world import STOPPING_SECONDS, World
from deepdecs_ros.stamps import SECOND


class Format2Labeller(Labeller):
    _stopped_at: int | None = None  # the end of the last stretch that was driven

    def restart(self) -> None:
        self._stopped_at = None

    def classes(self, past: Past) -> Array:
        directions = np.array([look.direction for look in past.looks], dtype=complex)
        return true_classes(past.tracks, self.world, past.times, past.places, directions)

    def stretches(self, past: Past) -> list[Stretch]:
        looks, tracks, starts, origins, seconds, steps = past
        moving = np.abs(steps) > STANDING * self.world.speed * seconds
        counted = np.zeros(len(looks))  # for how long from its start a stretch counts as driving
        for index, look in enumerate(looks):
            if moving[index]:
                counted[index] = seconds[index]
                self._stopped_at = look.stamp + round(seconds[index] * SECOND)
            elif self._stopped_at is not None:
                stopping = STOPPING_SECONDS - (look.stamp - self._stopped_at) / SECOND
                counted[index] = min(max(stopping, 0), seconds[index])

        moves = Moves(starts, starts + counted, origins, steps / seconds)
        contact = touches(tracks, moves, self.world.reach).by_move(len(looks)) & (counted > 0)
        waiting = ~moving & np.array([look.wanted for look in looks], dtype=bool)
        columns = (np.abs(steps) * moving, seconds * moving, seconds * waiting, contact)
        return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


CLEAR, COLLISION_COURSE = 0, 1
_PAIRS_PER_BATCH = 1 << 19


class Moves(NamedTuple):
    """Stretches at constant velocity, which is zero for standing. Each field is (moves,)."""

    start: Array
    end: Array
    origin: Array
    velocity: Array


class Touches(NamedTuple):
    """Each field is (touches,). One person may touch one move several times."""

    move: Array
    person: Array
    time: Array  # at which they are nearest

    def by_move(self, count: int) -> Array:
        """(count,): whether each move touches anyone."""
        return np.bincount(self.move, minlength=count) > 0


def touches(tracks: Tracks, moves: Moves, reach: float) -> Touches:
    """Wherever a person's centre comes within `reach` of the robot's."""
    steps = tracks.steps
    earliest = np.searchsorted(steps.start, moves.start - LONGEST_STEP_SECONDS - 1e-6)
    latest = np.searchsorted(steps.start, moves.end, side="right")
    batch_of_move = np.cumsum(latest - earliest) // _PAIRS_PER_BATCH
    found = []
    for batch in np.split(np.arange(len(earliest)), np.flatnonzero(np.diff(batch_of_move)) + 1):
        within_batch, step = spread(earliest[batch], latest[batch])
        move = batch[within_batch]
        begin = np.maximum(moves.start[move], steps.start[step])
        seconds = np.minimum(moves.end[move], steps.end[step]) - begin
        person_at = steps.origin[step] + steps.velocity[step] * (begin - steps.start[step])
        robot_at = moves.origin[move] + moves.velocity[move] * (begin - moves.start[move])
        gap, after = closest_approach(person_at - robot_at, steps.velocity[step] - moves.velocity[move], seconds)
        touching = (seconds >= 0) & (gap < reach)
        found.append((move[touching], steps.person[step[touching]], (begin + after)[touching]))
    return Touches(*map(np.concatenate, zip(*found, strict=True)))


def touches_ahead(tracks: Tracks, world: World, times: Array, positions: Array, directions: Array) -> Touches:
    """Whom driving on for the world's horizon would touch, from each look. `directions` are unit vectors."""
    return touches(tracks, Moves(times, times + world.horizon, positions, world.speed * directions), world.reach)


def true_classes(tracks: Tracks, world: World, times: Array, positions: Array, directions: Array) -> Array:
    """(looks,) of CLEAR or COLLISION_COURSE. It does not matter whether the robot really drove on."""
    on_course = touches_ahead(tracks, world, times, positions, directions).by_move(len(times))
    return np.where(on_course, COLLISION_COURSE, CLEAR)
