"""Tracks of points that move, in many scenes at once: matching detections to them, and Kalman filters.

Each track runs three constant-velocity filters side by side. The *quick* one follows a turn within a few frames, the
*steady* one is calm under noise, and the *settled* one knows best whether someone stands. x and y share a covariance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.scenes import Points, Stances, Ways, renumbered
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.world import World

QUICK, STEADY, SETTLED = range(3)
#: Each filter's power of random acceleration, in m²/s³.
_RESTLESSNESS = np.array([0.5, 0.03, 0.0005])
#: No point on a walking body is still, however good the sensor.
_LEAST_NOISE = 0.03
#: Someone new is taken to stand, give or take this speed.
_NEWCOMER_SPEED = 1.5
_GATE_METRES, _GATE_DEVIATIONS, _WIDEST_GATE = 0.25, 3.0, 1.5


class Filters(NamedTuple):
    """The first four fields are (tracks,), and the rest (tracks, 3)."""

    scenes: Array
    ids: Array
    watched: Array  # seconds since the first detection
    missed: Array  # seconds since the last
    positions: Array
    velocities: Array
    position_variances: Array
    covariances: Array
    velocity_variances: Array

    def only(self, kept: Array) -> "Filters":
        return Filters(*(field[kept] for field in self))


class FilterBank:
    """`noise` is the standard deviation of a detection's x and y. The caller says when a track is over."""

    def __init__(self, noise: float) -> None:
        self._variance, self._next_id = math.hypot(noise, _LEAST_NOISE) ** 2, 0
        self.tracks = self._begun(Points(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex)), 0.0)

    def update(self, seconds: float, detections: Points) -> Array:
        """Take a frame that comes `seconds` after the last. Gives each detection's track; new tracks come last."""
        self.predict(seconds)
        tracks = self.tracks
        spreads = np.sqrt(tracks.position_variances[:, QUICK] + self._variance)
        gates = np.minimum(_GATE_METRES + _GATE_DEVIATIONS * spreads, _WIDEST_GATE)
        forecasts = Points(tracks.scenes, tracks.positions[:, QUICK : STEADY + 1].mean(axis=1))
        # A track that was missed has to be nearer than one that was not, or it would steal its neighbour's detection.
        known, detected = match(forecasts, detections, gates, handicaps=spreads)
        self.correct(known, detections.positions[detected], self._variance)

        track_of = np.full(len(detections.scenes), -1)
        track_of[detected] = known
        new = np.flatnonzero(track_of < 0)
        if len(new):
            track_of[new] = len(tracks.ids) + np.arange(len(new))
            self.begin(Points(detections.scenes[new], detections.positions[new]), self._variance)
        return track_of

    def hold(self, standing: Array) -> None:
        """These tracks stay where they are. Over a long miss, the noise in a velocity would carry them far."""
        if standing.any():
            self.tracks.positions[standing] = self.tracks.positions[standing, STEADY, None]
            self.tracks.velocities[standing] = 0

    def keep_tracks(self, kept: Array) -> None:
        if not kept.all():
            self.tracks = self.tracks.only(kept)

    def keep_scenes(self, kept: Array) -> Array:
        """Gives which tracks stayed."""
        stays, scenes = renumbered(self.tracks.scenes, kept)
        self.tracks = self.tracks.only(stays)._replace(scenes=scenes)
        return stays

    def predict(self, seconds: float) -> None:
        """With `correct` and `begin`, the steps of `update`, for a caller that does its own matching."""
        _, _, watched, missed, positions, velocities, position_variances, covariances, velocity_variances = self.tracks
        watched += seconds
        missed += seconds
        positions += velocities * seconds
        position_variances += (
            seconds * (2 * covariances + seconds * velocity_variances) + _RESTLESSNESS * seconds**3 / 3
        )
        covariances += seconds * velocity_variances + _RESTLESSNESS * seconds**2 / 2
        velocity_variances += _RESTLESSNESS * seconds

    def correct(self, known: Array, places: Array, variances: Array | float) -> None:
        """The tracks `known` were detected at `places`, with errors of these variances in x and in y."""
        tracks = self.tracks
        # Tracks with no detection get a gain of zero, which is quicker than picking out the others.
        doubt, measured = np.full((len(tracks.ids), 1), np.inf), np.zeros((len(tracks.ids), 1), dtype=complex)
        doubt[known, 0], measured[known, 0] = variances, places
        surprise, weight = measured - tracks.positions, 1 / (tracks.position_variances + doubt)
        position_gain, velocity_gain = tracks.position_variances * weight, tracks.covariances * weight
        tracks.positions[...] += position_gain * surprise
        tracks.velocities[...] += velocity_gain * surprise
        tracks.velocity_variances[...] -= velocity_gain * tracks.covariances
        tracks.covariances[...] *= 1 - position_gain
        tracks.position_variances[...] *= 1 - position_gain
        tracks.missed[known] = 0

    def begin(self, detections: Points, variances: Array | float) -> None:
        """A new track for each detection, after all the others."""
        self.tracks = Filters(*map(np.concatenate, zip(self.tracks, self._begun(detections, variances), strict=True)))

    def _begun(self, detections: Points, variances: Array | float) -> Filters:
        count = len(detections.scenes)
        ids, self._next_id = self._next_id + np.arange(count), self._next_id + count
        ones = np.ones((count, len(_RESTLESSNESS)))
        state = (detections.positions[:, None] * ones, 0j * ones)
        doubts = (np.reshape(variances, (-1, 1)) * ones, 0 * ones, _NEWCOMER_SPEED**2 * ones)
        return Filters(detections.scenes, ids, np.zeros(count), np.zeros(count), *state, *doubts)


def near_pairs(first: Points, second: Points, radii: Array | float) -> tuple[Array, Array, Array]:
    """Each point of `first` with each of `second` in its scene that is within its radius, and their distance.

    The scenes are laid end to end along x, so that one sorted search finds the few candidates.
    """
    if not (len(first.scenes) and len(second.scenes)):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
    x, other_x = first.positions.real, second.positions.real
    width = max(x.max(), other_x.max()) - min(x.min(), other_x.min()) + np.max(radii) + 1
    keys, other_keys = first.scenes * width + x, second.scenes * width + other_x
    order = np.argsort(other_keys)
    other_keys = other_keys[order]
    ones, places = spread(np.searchsorted(other_keys, keys - radii), np.searchsorted(other_keys, keys + radii))
    others = order[places]
    distances = np.abs(first.positions[ones] - second.positions[others])
    near = distances < np.broadcast_to(radii, len(x))[ones]
    return ones[near], others[near], distances[near]


def match(first: Points, second: Points, radii: Array | float, handicaps: Array | None = None) -> tuple[Array, Array]:
    """Pairs that share no point, the nearest first. `handicaps` are added to the distances of `first`'s points."""
    ones, others, distances = near_pairs(first, second, radii)
    order = np.argsort(distances if handicaps is None else distances + handicaps[ones])
    ones, others = ones[order], others[order]
    partner, is_taken = np.full(len(first.scenes), -1), np.zeros(len(second.scenes), dtype=bool)
    while len(ones):
        # A pair that is the best of both its points stands, and rules out their other pairs.
        mutual = _comes_first(ones, len(partner)) & _comes_first(others, len(is_taken))
        partner[ones[mutual]], is_taken[others[mutual]] = others[mutual], True
        still_open = (partner[ones] < 0) & ~is_taken[others]
        ones, others = ones[still_open], others[still_open]
    matched = np.flatnonzero(partner >= 0)
    return matched, partner[matched]


def _comes_first(numbers: Array, limit: int) -> Array:
    """Whether each is the first of its value."""
    places, first_place = np.arange(len(numbers)), np.zeros(limit, dtype=np.int64)
    first_place[numbers[::-1]] = places[::-1]  # of repeated writes the last one stays
    return np.asarray(first_place[numbers] == places)


#: Someone who should be in view is given up sooner than someone whom the sensor no longer faces.
_COAST_SECONDS, _OUT_OF_VIEW_SECONDS = 1.05, 3.05
#: Someone who stood near the robot as they left its view is most likely still there, and is kept for this long.
_STANDING_OUT_OF_VIEW_SECONDS = 30.0
#: They stood if they were seen for so many seconds, and were slower than so many m/s. Near is within so many reaches.
_WATCHED_SECONDS, _STANDING_SPEED, _NEAR = 0.5, 0.2, 3.0
#: A place this many metres inside the edge of the view may really lie outside.
_EDGE_METRES = 0.1


class Tracked(NamedTuple):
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
    def of(cls, tracks: Filters) -> "Tracked":
        motions = [
            values[:, one] for one in (STEADY, QUICK, SETTLED) for values in (tracks.positions, tracks.velocities)
        ]
        fields = (tracks.scenes, tracks.ids, *motions)
        return cls(*(field.copy() for field in (*fields, tracks.watched, tracks.missed)))

    def only(self, kept: Array) -> "Tracked":
        return Tracked(*(field[kept] for field in self))


class Tracker:
    """Turns one kind of sensor's readings into people."""

    def update(self, seconds: float, robots: Stances, readings: Any) -> None:
        """Take a frame of every scene, which comes `seconds` after the last."""
        raise NotImplementedError

    def tracked(self, ways: Ways) -> Tracked:
        """As of the last frame. The ways matter to a sensor that cannot tell a table from someone who stands."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        raise NotImplementedError

    def obstacles(self) -> Array:
        """The points of the last frame that were taken for no person, to be shown."""
        return np.zeros(0, dtype=complex)


class DetectionTracker(Tracker):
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

    def tracked(self, ways: Ways) -> Tracked:
        return Tracked.of(self._bank.tracks)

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
