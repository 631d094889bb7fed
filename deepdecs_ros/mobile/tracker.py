"""Tracking people in many scenes at once: association, Kalman filters, and when a lost track may be dropped.

Each track runs three constant-velocity filters side by side. The *quick* one follows a turn within a few frames, the
*steady* one is calm under noise, and the *settled* one knows best whether someone stands. x and y share a covariance.
The study and the nodes run this same code.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, indices
from deepdecs_ros.mobile.scenes import Points, Poses, renumbered
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.world import World

QUICK, STEADY, SETTLED = range(3)
#: Each filter's spectral density of acceleration, in m²/s³.
_PROCESS_NOISE = np.array([0.5, 0.03, 0.0005])
#: No point on a walking body is still, however good the sensor.
_MIN_NOISE = 0.03
#: A new track's velocity is zero, with this standard deviation in m/s.
_INITIAL_SPEED_DEVIATION = 1.5
_GATE_METRES, _GATE_DEVIATIONS, _WIDEST_GATE = 0.25, 3.0, 1.5
#: Seconds for which a missed track coasts: in view, and out of it.
_COAST_SECONDS, _OUT_OF_VIEW_SECONDS = 1.05, 3.05
#: A track is confirmed once its hits exceed its misses by this many seconds. One frame counts for at most the second.
_CONFIRMED_SECONDS, _LONGEST_HIT = 0.45, 0.17
_STANDING_SPEED = 0.25
#: No detector's minimum range is over this many metres. It is learnt to within the second.
_MAX_MIN_RANGE, _MIN_RANGE_MARGIN = 3.0, 0.15
#: Someone who stands out of view is held within this many reaches of the robot.
_HELD_REACHES = 3.0
#: A place this many metres inside the edge of the view may really lie outside.
_EDGE_METRES = 0.1
#: The time constant in seconds by which a track's viewpoint trails the robot, and the metres that count as no nearer.
_VIEWPOINT_SECONDS, _SAME_DISTANCE = 0.3, 0.005
#: A line of sight or of walking meets a person if it passes within this many metres.
_BODY_METRES = 0.3
#: Set in the id of each disc of a moving object.
OBJECT_BIT = 1 << 48
#: Among several sensors' people, an id's bits from this one up are the number of the sensor.
SENSOR_SHIFT = 56
#: A walker who is missed for this many seconds, within this many metres, may have stopped inside the minimum range.
_WALKER_LOST_SECONDS, _WALKER_LOST_METRES = 0.25, 2.0
#: The seconds ahead at which such a walker's line is tested.
_ONWARD_SECONDS = np.arange(0, 2, 0.05)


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
        self._variance, self._next_id = math.hypot(noise, _MIN_NOISE) ** 2, 0
        self.tracks = self._begun(Points(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex)), 0.0)

    def update(self, seconds: float, detections: Points, is_held: Array) -> None:
        """Take a frame that comes `seconds` after the last. New tracks come last.

        A held track stays in its place, and keeps a narrow gate so that no passer-by takes it over.
        """
        self.hold(is_held)
        self.predict(seconds)
        tracks = self.tracks
        deviations = np.sqrt(tracks.position_variances[:, QUICK] + self._variance)
        gates = np.minimum(_GATE_METRES + _GATE_DEVIATIONS * deviations, _WIDEST_GATE)
        gates[is_held] = _GATE_METRES + _GATE_DEVIATIONS * math.sqrt(self._variance)
        forecasts = Points(tracks.scenes, (tracks.positions[:, QUICK] + tracks.positions[:, STEADY]) / 2)
        # A track that was missed has to be nearer than one that was not, or it would steal its neighbour's detection.
        known, detected = match(forecasts, detections, gates, penalties=deviations)
        self.correct(known, detections.positions[detected], self._variance)

        is_new = np.ones(len(detections.scenes), dtype=bool)
        is_new[detected] = False
        if is_new.any():
            self.begin(Points(detections.scenes[is_new], detections.positions[is_new]), self._variance)

    def hold(self, standing: Array) -> None:
        """These tracks stay where they are. Over a long miss, the noise in a velocity would carry them far."""
        if standing.any():
            tracks = self.tracks
            tracks.positions[standing] = tracks.positions[standing, STEADY, None]
            tracks.velocities[standing] = tracks.covariances[standing] = 0
            tracks.position_variances[standing] = self._variance
            tracks.velocity_variances[standing] = np.minimum(tracks.velocity_variances[standing], _STANDING_SPEED**2)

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
            seconds * (2 * covariances + seconds * velocity_variances) + _PROCESS_NOISE * seconds**3 / 3
        )
        covariances += seconds * velocity_variances + _PROCESS_NOISE * seconds**2 / 2
        velocity_variances += _PROCESS_NOISE * seconds

    def correct(self, known: Array, places: Array, variances: Array | float) -> None:
        """The tracks `known` were detected at `places`, with errors of these variances in x and in y."""
        tracks = self.tracks
        # Tracks with no detection get a gain of zero, which is quicker than picking out the others.
        noise, measured = np.full((len(tracks.ids), 1), np.inf), np.zeros((len(tracks.ids), 1), dtype=complex)
        noise[known, 0], measured[known, 0] = variances, places
        innovation, weight = measured - tracks.positions, 1 / (tracks.position_variances + noise)
        position_gain, velocity_gain = tracks.position_variances * weight, tracks.covariances * weight
        tracks.positions[...] += position_gain * innovation
        tracks.velocities[...] += velocity_gain * innovation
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
        ones = np.ones((count, len(_PROCESS_NOISE)))
        state = (detections.positions[:, None] * ones, 0j * ones)
        covariance = (np.reshape(variances, (-1, 1)) * ones, 0 * ones, _INITIAL_SPEED_DEVIATION**2 * ones)
        return Filters(detections.scenes, ids, np.zeros(count), np.zeros(count), *state, *covariance)


def near_pairs(first: Points, second: Points, radii: Array | float) -> tuple[Array, Array, Array]:
    """Each point of `first` with each of `second` in its scene that is within its radius, and their distance.

    The scenes are laid end to end along x, so that one sorted search finds the few candidates.
    """
    if not (len(first.scenes) and len(second.scenes)):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
    x, other_x, radii = first.positions.real, second.positions.real, radii + np.zeros(len(first.scenes))
    both = np.concatenate([x, other_x])
    width = both.max() - both.min() + radii.max() + 1
    keys, other_keys = first.scenes * width + x, second.scenes * width + other_x
    order = other_keys.argsort()
    other_keys = other_keys[order]
    ones, places = spread(other_keys.searchsorted(keys - radii), other_keys.searchsorted(keys + radii))
    others = order[places]
    distances = np.abs(first.positions[ones] - second.positions[others])
    near = distances < radii[ones]
    return ones[near], others[near], distances[near]


def match(first: Points, second: Points, radii: Array | float, penalties: Array | None = None) -> tuple[Array, Array]:
    """Pairs that share no point, the nearest first. `penalties` are added to the distances of `first`'s points."""
    ones, others, distances = near_pairs(first, second, radii)
    if len(ones) == np.count_nonzero(np.bincount(ones)) == np.count_nonzero(np.bincount(others)):
        return ones, others  # no point is contested
    order = (distances if penalties is None else distances + penalties[ones]).argsort()
    ones, others = ones[order], others[order]
    partner, is_taken = np.full(len(first.scenes), -1), np.zeros(len(second.scenes), dtype=bool)
    while len(ones):
        # A pair that is the best of both its points stands, and rules out their other pairs.
        mutual = _comes_first(ones, len(partner)) & _comes_first(others, len(is_taken))
        partner[ones[mutual]], is_taken[others[mutual]] = others[mutual], True
        still_open = (partner[ones] < 0) & ~is_taken[others]
        ones, others = ones[still_open], others[still_open]
    matched = indices(partner >= 0)
    return matched, partner[matched]


def _comes_first(numbers: Array, limit: int) -> Array:
    """Whether each is the first of its value."""
    places, first_place = np.arange(len(numbers)), np.zeros(limit, dtype=np.int64)
    first_place[numbers[::-1]] = places[::-1]  # of repeated writes the last one stays
    return np.asarray(first_place[numbers] == places)


#: In m/s. Braking for a faster walker's present place costs time and prevents few contacts.
_LINGERING_SPEED = 0.5


class Tracked(NamedTuple):
    """The people, and the discs that stand for moving objects, in no order. Each field is (people,)."""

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

    @property
    def is_object(self) -> Array:
        """Whether each is a disc on the outline of a moving object, such as a wheelchair or a cart."""
        return np.asarray(self.ids & OBJECT_BIT != 0)

    @property
    def lingering(self) -> Points:
        """Those too slow to be gone when the robot gets there. A new track has no velocity yet, so it counts."""
        is_slow = np.minimum(np.abs(self.velocities), np.abs(self.recent_velocities)) < _LINGERING_SPEED
        return Points(self.scenes[is_slow], self.positions[is_slow])

    def only(self, kept: Array) -> "Tracked":
        is_everyone = kept.dtype == bool and np.count_nonzero(kept) == len(self.ids)
        return self if is_everyone else Tracked(*(field[kept] for field in self))


class Tracker:
    """Turns one kind of sensor's readings into people."""

    def update(self, seconds: float, robots: Poses, readings: Any) -> None:
        """Take a frame of every scene, which comes `seconds` after the last."""
        raise NotImplementedError

    def tracked(self) -> Tracked:
        """As of the last frame."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        raise NotImplementedError

    def inherit(self, earlier: "Tracker") -> None:
        """Before the first frame: take over what outlasts a gap in the frames from that sensor's last tracker."""


_STATUS = np.dtype(
    [
        ("score", float),  # seconds of hits, less those of misses
        ("is_confirmed", bool),
        ("is_held", bool),
        ("was_walking", bool),  # so the place in which it is held is a guess
        ("viewpoint", complex),  # where the robot was just before the last detection
        ("last_range", float),
        ("looked", float),  # seconds for which its place was visible and empty, since the last detection
    ]
)


class DetectionTracker(Tracker):
    """For a people detector, whose readings are `Points`. It does its own association.

    Someone who stood and is then missed is *held* in place, for as long as the detector could not see them there: out
    of view, behind another, or nearer than it has ever seen anyone. That `min_range` is learnt, unless it is given.
    A walker who is lost inside it, heading for the way ahead, is held where they would have entered that.
    """

    def __init__(self, world: World, min_range: float = math.inf) -> None:
        self._world, self._bank, self._min_range = world, FilterBank(world.sensor.noise), min_range
        self._status = np.zeros(0, dtype=_STATUS)
        self._robots = self._before_gap = np.zeros(0, dtype=complex)
        # A narrow view loses someone at the side of the path before the robot is near them.
        half_view = math.radians(min(world.sensor.field_of_view / 2, 90))
        self._held_within = world.reach * max(_HELD_REACHES, 1 + 1 / math.sin(half_view))

    def update(self, seconds: float, robots: Poses, readings: Points) -> None:
        if len(self._before_gap):  # a robot without frames stops, so further than this its odometry has jumped
            reachable = self._world.stopping_distance + self._world.speed * _COAST_SECONDS
            self._keep_tracks((np.abs(robots.positions - self._before_gap) < reachable)[self._bank.tracks.scenes])
        self._robots, self._before_gap = robots.positions, self._before_gap[:0]
        in_range = np.abs(readings.positions - robots.positions[readings.scenes]) <= self._world.sensor.range
        self._bank.update(seconds, Points(*(field[in_range] for field in readings)), self._status["is_held"])
        tracks = self._bank.tracks
        confirmed_now = self._score(seconds, robots)
        if self._min_range > self._world.reach:
            self._hold_walkers(seconds, robots)
        self._hold(seconds, robots)
        is_held = self._status["is_held"]
        kept = np.where(is_held, self._status["looked"] <= _COAST_SECONDS, is_coasting(self._world, tracks, robots))
        if len(confirmed_now) and is_held.any():
            kept[self._walked_off(confirmed_now)] = False
        self._keep_tracks(kept)

    def tracked(self) -> Tracked:
        """A held track counts as just missed, since the time since then says nothing against it."""
        people = Tracked.of(self._bank.tracks)
        people.missed[self._status["is_held"]] = self._world.frame_seconds
        return people

    def keep(self, scenes: Array) -> None:
        self._status = self._status[self._bank.keep_scenes(scenes)]

    def inherit(self, earlier: Tracker) -> None:
        if isinstance(earlier, DetectionTracker):
            self._bank, self._status, self._min_range = earlier._bank, earlier._status, earlier._min_range
            self._keep_tracks(self._status["is_held"] | self._stands())
            self._status["is_held"], self._before_gap = True, earlier._robots

    def _keep_tracks(self, kept: Array) -> None:
        if not kept.all():
            self._bank.keep_tracks(kept)
            self._status = self._status[kept]

    def _stands(self) -> Array:
        _, steady, settled = np.abs(self._bank.tracks.velocities).T
        is_slow = (steady < _STANDING_SPEED) | ((settled < _STANDING_SPEED / 2) & (steady < 2 * _STANDING_SPEED))
        return np.asarray(self._status["is_confirmed"] & is_slow)

    def _score(self, seconds: float, robots: Poses) -> Array:
        """Note the frame's hits and misses. Returns the tracks that it confirms."""
        tracks = self._bank.tracks
        origins, is_seen = robots.positions[tracks.scenes], tracks.missed == 0
        if len(origins) > (known := len(self._status)):
            self._status = np.concatenate([self._status, np.zeros(len(origins) - known, dtype=_STATUS)])
            self._status["viewpoint"][known:] = origins[known:]
        status, ranges = self._status, np.abs(tracks.positions[:, STEADY] - origins)
        status["score"] = np.maximum(status["score"] + np.where(is_seen, min(seconds, _LONGEST_HIT), -seconds), 0)
        confirmed_now = indices((status["score"] >= _CONFIRMED_SECONDS) & ~status["is_confirmed"])
        status["is_confirmed"][confirmed_now] = True
        status["viewpoint"] += is_seen * -math.expm1(-seconds / _VIEWPOINT_SECONDS) * (origins - status["viewpoint"])
        status["last_range"][is_seen], status["looked"][is_seen], status["is_held"][is_seen] = ranges[is_seen], 0, False
        status["was_walking"][is_seen] = False
        if self._min_range:
            proven = ranges[is_seen & status["is_confirmed"] & (ranges > self._world.radius)]
            self._min_range = min(self._min_range, proven.min(initial=math.inf) + _MIN_RANGE_MARGIN)
        return confirmed_now

    def _hold_walkers(self, seconds: float, robots: Poses) -> None:
        tracks, status, world = self._bank.tracks, self._status, self._world
        is_due = (tracks.missed >= _WALKER_LOST_SECONDS) & (tracks.missed - seconds < _WALKER_LOST_SECONDS)
        is_due &= status["is_confirmed"] & ~status["is_held"] & (status["last_range"] < _WALKER_LOST_METRES)
        if not (is_due.any() and len(lost := indices(is_due & ~self._stands()))):
            return
        velocities, now = tracks.velocities[lost, STEADY], _in_robot_frame(tracks, lost, robots)
        onward = now[:, None] + (velocities / robots.headings[tracks.scenes[lost]])[:, None] * _ONWARD_SECONDS
        is_blind = np.abs(onward) < np.minimum(status["last_range"][lost], self._min_range)[:, None]
        in_the_way = np.logical_and.accumulate(is_blind, axis=1) & (np.abs(onward.imag) < world.reach / 2)
        in_the_way &= onward.real > world.radius
        chosen = in_the_way.any(axis=1) & ~world.sensor.is_out_of_view(now) & ~self._is_occluded(lost, robots)
        walked = (velocities * _ONWARD_SECONDS[in_the_way.argmax(axis=1)])[chosen]
        tracks.positions[lost[chosen]] += walked[:, None]
        status["is_held"][lost[chosen]] = status["was_walking"][lost[chosen]] = True

    def _hold(self, seconds: float, robots: Poses) -> None:
        tracks, status = self._bank.tracks, self._status
        lost = indices(tracks.missed)
        if not (len(lost) and len(lost := lost[(status["is_held"] | self._stands())[lost]])):
            return
        offsets = _in_robot_frame(tracks, lost, robots)
        ranges, seen_from = np.abs(offsets), np.abs(tracks.positions[lost, STEADY] - status["viewpoint"][lost])
        seen_from = np.where(status["was_walking"][lost], status["last_range"][lost], seen_from)
        is_too_near = ranges < np.minimum(seen_from - _SAME_DISTANCE, self._min_range)
        is_too_near &= status["last_range"][lost] < _MAX_MIN_RANGE
        is_hidden = self._world.sensor.is_out_of_view(offsets, slack=_EDGE_METRES) | self._is_occluded(lost, robots)
        # Nobody stands where the robot does.
        is_unseen = (is_too_near | (is_hidden & (ranges < self._held_within))) & (ranges > self._world.radius)
        status["is_held"][lost[is_unseen]] = True
        status["looked"][lost[~is_unseen]] += seconds

    def _is_occluded(self, lost: Array, robots: Poses) -> Array:
        tracks, seen = self._bank.tracks, indices(self._bank.tracks.missed == 0)
        ones, others, _ = near_pairs(_centres(tracks, lost), _centres(tracks, seen), self._held_within)
        behind, in_front = (_in_robot_frame(tracks, rows, robots) for rows in (lost[ones], seen[others]))
        along = in_front * np.exp(-1j * np.angle(behind))
        hides = (along.real > 0) & (along.real < np.abs(behind)) & (np.abs(along.imag) < _BODY_METRES)
        return np.bincount(ones[hides], minlength=len(lost)) > 0

    def _walked_off(self, new: Array) -> Array:
        """The held tracks from whose place one of these `new` ones came walking, after they were lost."""
        tracks, held = self._bank.tracks, indices(self._status["is_held"])
        ones, others, _ = near_pairs(_centres(tracks, new), _centres(tracks, held), _MAX_MIN_RANGE)
        walker, stood = new[ones], held[others]
        velocities = tracks.velocities[walker, STEADY]
        gone = (tracks.positions[walker, STEADY] - tracks.positions[stood, STEADY]) * np.exp(-1j * np.angle(velocities))
        width = _BODY_METRES + gone.real * self._status["was_walking"][stood]
        fits = (np.abs(velocities) > 2 * _STANDING_SPEED) & (gone.real > 0) & (np.abs(gone.imag) < width)
        fits &= tracks.missed[stood] > tracks.watched[walker]
        return np.asarray(stood[fits][np.unique(walker[fits], return_index=True)[1]])


def is_coasting(world: World, tracks: Filters, robots: Poses) -> Array:
    """(tracks,): whether each was seen recently enough to be carried on at its velocity."""
    coasts = tracks.missed <= _COAST_SECONDS
    lost = indices(~coasts & (tracks.missed <= _OUT_OF_VIEW_SECONDS))
    if len(lost):
        coasts[lost] = world.sensor.is_out_of_view(_in_robot_frame(tracks, lost, robots))
    return np.asarray(coasts)


def _centres(tracks: Filters, chosen: Array) -> Points:
    return Points(tracks.scenes[chosen], tracks.positions[chosen, STEADY])


def _in_robot_frame(tracks: Filters, chosen: Array, robots: Poses) -> Array:
    scenes = tracks.scenes[chosen]
    return np.asarray((tracks.positions[chosen, STEADY] - robots.positions[scenes]) / robots.headings[scenes])
