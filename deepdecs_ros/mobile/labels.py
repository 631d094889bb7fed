"""The robot that brakes in hindsight: which speeds were safe, whom it touched and how hard, and the time it lost."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.harm import harms, true_classes
from deepdecs_ros.mobile.live_labels import STANDING, Hindsight, Past, Stretch
from deepdecs_ros.mobile.motion import Pace, motion_of
from deepdecs_ros.mobile.primitives import PLANS, forecast, times_of
from deepdecs_ros.mobile.scenes import Ways
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World

#: Contacts are looked for at this many moments of each stretch, as shares of it.
_MOMENTS = np.linspace(0, 1, 5)


class BrakingHindsight(Hindsight):
    """Time is lost against a twin of the robot that has the study's motion and is never held back."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._motion = motion_of(world)
        self._twin: Pace | None = None

    def restart(self) -> None:
        self._twin = None

    def classes(self, past: Past) -> Array:
        """By the study's own labels, on the paths that were detected."""
        world, (ways, pace) = self.world, _asked(past)
        paths = _places(past.tracks, past.times[:, None] + times_of(world))  # (people, looks, times)
        paths = (paths - ways.origins[:, None]) * ways.directions.conj()[:, None]
        farthest = np.maximum(ways.speeds, np.abs(pace.speeds)) * world.horizon + world.reach
        person, look = np.nonzero((np.abs(paths) <= farthest[:, None]).any(axis=-1))
        worst = np.zeros((len(past.looks), len(PLANS)))
        if len(look):
            np.maximum.at(worst, look, harms(world, paths[person, look], forecast(world, ways, pace).only(look)))
        return true_classes(worst)

    def stretches(self, past: Past) -> list[Stretch]:
        metres = np.abs(past.steps)
        moving = metres > STANDING * self.world.speed * past.seconds
        wanted = np.array([look.wanted for look in past.looks], dtype=bool)
        touched, impacts = self._contacts(past)
        lost = self._seconds_lost(past, wanted)
        # A robot that is parked is on no leg, whoever walks into it.
        columns = (metres * (moving | wanted), past.seconds * moving, lost, touched & (moving | wanted), impacts)
        return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def _contacts(self, past: Past) -> tuple[Array, Array]:
        """For each stretch: whether anyone is within reach, and the highest speed towards anyone who comes into it."""
        people = _places(past.tracks, past.times[:, None] + past.seconds[:, None] * _MOMENTS)
        offsets = people - (past.places[:, None] + past.steps[:, None] * _MOMENTS)  # (people, looks, moments)
        distances = np.abs(offsets)
        # NaN is neither, so someone who is first seen within reach was not run into.
        within, beyond = distances < self.world.reach, distances >= self.world.reach
        towards = (offsets * (past.steps / past.seconds).conj()[:, None]).real / np.maximum(distances, 1e-9)
        impacts = np.where(within[..., 1:] & beyond[..., :-1], towards[..., 1:], 0.0)
        return np.asarray(within.any(axis=(0, 2))), impacts.max(axis=(0, 2), initial=0.0)

    def _seconds_lost(self, past: Past, wanted: Array) -> Array:
        """(looks,): the metres by which the twin gains on the robot, at the speed that was asked for."""
        period, (ways, pace) = self.world.frame_seconds, _asked(past)
        lost = np.zeros(len(past.looks))
        for index, seconds in enumerate(past.seconds.tolist()):
            asked, frames, metres = ways.speeds[index : index + 1], max(round(seconds / period), 1), 0.0
            twin = self._twin or pace.only(np.array([index]))
            for _ in range(frames):
                twin, step = self._motion.advance(twin, asked * wanted[index])
                metres += float(step[0])
            self._twin = twin
            lost[index] = (metres * seconds / (frames * period) - abs(past.steps[index])) / asked[0]
        return np.asarray(np.clip(lost, 0, past.seconds) * wanted)


def _asked(past: Past) -> tuple[Ways, Pace]:
    """With a scene for each look."""
    ways = zip(*(look.ways or () for look in past.looks), strict=True)
    paces = zip(*(look.pace or () for look in past.looks), strict=True)
    return Ways(*map(np.concatenate, ways)), Pace(*map(np.concatenate, paces))


def _places(tracks: Tracks, times: Array) -> Array:
    """(people, *times.shape), and NaN where someone has not come yet or has left."""
    paths = [np.interp(times, *tracks.path(person), left=np.nan, right=np.nan) for person in range(tracks.count)]
    return np.array(paths, dtype=complex).reshape(-1, *times.shape)
