"""Following people from frame to frame, for a robot that cannot see everyone. The study and the nodes both use this."""

from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.filters import QUICK, SETTLED, STEADY, FilterBank, Filters
from deepdecs_ros.mobile.scenes import Points, Stances, Ways
from deepdecs_ros.mobile.world import World

#: Someone who should be in view is given up sooner than someone whom the sensor no longer faces.
_COAST_SECONDS, _OUT_OF_VIEW_SECONDS = 1.05, 3.05
#: Someone who stood near the robot as they left its view is most likely still there, and is kept for this long.
_STANDING_OUT_OF_VIEW_SECONDS = 30.0
#: They stood if they were seen for so many seconds, and were slower than so many m/s. Near is within so many reaches.
_WATCHED_SECONDS, _STANDING_SPEED, _NEAR = 0.5, 0.2, 3.0
#: A place this many metres inside the edge of the view may really lie outside.
_EDGE_METRES = 0.1


class Followed(NamedTuple):
    """Everyone whom the robots must reckon with, in no order. Each field is (people,)."""

    scenes: Array
    ids: Array
    positions: Array  # by the steady filter
    velocities: Array
    recent_positions: Array  # by the quick one
    recent_velocities: Array
    settled_positions: Array
    settled_velocities: Array
    watched: Array  # seconds since they were first seen
    missed: Array  # seconds since they were last seen

    @classmethod
    def of(cls, tracks: Filters) -> "Followed":
        motions = [
            values[:, one] for one in (STEADY, QUICK, SETTLED) for values in (tracks.positions, tracks.velocities)
        ]
        fields = (tracks.scenes, tracks.ids, *motions)
        return cls(*(field.copy() for field in (*fields, tracks.watched, tracks.missed)))

    def only(self, kept: Array) -> "Followed":
        return Followed(*(field[kept] for field in self))


class Follower:
    """Turns one kind of sensor's readings into people."""

    def update(self, seconds: float, robots: Stances, readings: Any) -> None:
        """Take a frame of every scene, which comes `seconds` after the last."""
        raise NotImplementedError

    def followed(self, ways: Ways) -> Followed:
        """As of the last frame. The ways matter to a sensor that cannot tell a table from someone who stands."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        raise NotImplementedError

    def furniture(self) -> Array:
        """The points of the last frame that were taken for no person, to be shown."""
        return np.zeros(0, dtype=complex)


class DetectionFollower(Follower):
    """For a people detector, whose readings are `Points`. It works out who is who by itself."""

    def __init__(self, world: World) -> None:
        self._world, self._bank = world, FilterBank(world.sensor.noise)

    def update(self, seconds: float, robots: Stances, readings: Points) -> None:
        in_range = np.abs(readings.positions - robots.positions[readings.scenes]) <= self._world.sensor.range
        self._bank.update(seconds, Points(readings.scenes[in_range], readings.positions[in_range]))
        tracks = self._bank.tracks
        standing = _standing_out_of_view(self._world, tracks, robots)
        self._bank.hold(standing)
        self._bank.keep_tracks(standing | worth_carrying(self._world, tracks, robots))

    def followed(self, ways: Ways) -> Followed:
        return Followed.of(self._bank.tracks)

    def keep(self, scenes: Array) -> None:
        self._bank.keep_scenes(scenes)


def worth_carrying(world: World, tracks: Filters, robots: Stances) -> Array:
    """(tracks,): whether each is still carried on through a miss, or out of view."""
    carried = tracks.missed <= _COAST_SECONDS
    lost = np.flatnonzero(~carried & (tracks.missed <= _OUT_OF_VIEW_SECONDS))
    if len(lost):
        carried[lost] = world.sensor.is_out_of_view(_as_seen(tracks, lost, robots))
    return np.asarray(carried)


def _standing_out_of_view(world: World, tracks: Filters, robots: Stances) -> Array:
    """(tracks,). A narrow camera loses whoever stands at the side of the way just as the robot stops for them."""
    standing = (tracks.missed > 0) & (tracks.missed <= _STANDING_OUT_OF_VIEW_SECONDS)
    missed = np.flatnonzero(standing)
    if len(missed):
        offsets = _as_seen(tracks, missed, robots)
        standing[missed] = (
            (tracks.watched[missed] - tracks.missed[missed] >= _WATCHED_SECONDS)
            & (np.abs(tracks.velocities[missed, STEADY]) < _STANDING_SPEED)
            & (np.abs(offsets) < _NEAR * world.reach)
            & world.sensor.is_out_of_view(offsets, slack=_EDGE_METRES)
        )
    return np.asarray(standing)


def _as_seen(tracks: Filters, chosen: Array, robots: Stances) -> Array:
    """Their places in their robots' own frames."""
    scenes = tracks.scenes[chosen]
    return np.asarray((tracks.positions[chosen, STEADY] - robots.positions[scenes]) / robots.headings[scenes])
