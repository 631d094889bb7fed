"""Ground truth for a format 2 bundle: whether driving on would have touched anyone, and whether the robot did."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.contacts import Moves, touches, true_classes
from deepdecs_ros.mobile.labels import STANDING, Labeller, Past, Stretch
from deepdecs_ros.mobile.world import STOPPING_SECONDS

_SECOND = 1_000_000_000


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
                self._stopped_at = look.stamp + round(seconds[index] * _SECOND)
            elif self._stopped_at is not None:
                stopping = STOPPING_SECONDS - (look.stamp - self._stopped_at) / _SECOND
                counted[index] = min(max(stopping, 0), seconds[index])

        moves = Moves(starts, starts + counted, origins, steps / seconds)
        contact = touches(tracks, moves, self.world.reach).by_move(len(looks)) & (counted > 0)
        waiting = ~moving & np.array([look.wanted for look in looks], dtype=bool)
        columns = (np.abs(steps) * moving, seconds * moving, seconds * waiting, contact)
        return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
