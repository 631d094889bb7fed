"""Tracking whatever moves and is wider than legs: wheelchairs, carts, beds and other robots.

The middle of what is visible slides as the robot or a shadow moves, so it gives no velocity. Instead each outline is
registered against the last: its faces tell of motion across them, and its silhouette edges of motion across the beams.
An object is confirmed once it has also come to places that were empty, or left its own empty. No wall does that.
"""

import numpy as np

from deepdecs_ros.arrays import Array, indices
from deepdecs_ros.mobile.lidar.history import History
from deepdecs_ros.mobile.lidar.scan import WIDEST_LEGS, Pieces, Scans, Shifts
from deepdecs_ros.mobile.scenes import Points, renumbered
from deepdecs_ros.mobile.tracker import OBJECT_BIT, Tracked, match, near_pairs
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.world import World

#: In metres. Two sides of a hospital bed are no wider. An object that is known may look as narrow as the second.
WIDEST_OBJECT, _NARROWEST_VIEW = 3.0, 0.4
_MIN_RETURNS = 4
#: An outline is sampled at the middles of this many equal parts, and each sample becomes a disc.
_SAMPLES = 5
_MARKS = np.linspace(0, 1, 2 * _SAMPLES + 1)
#: Metres from a track's predicted centre within which a piece may be its own.
_GATE = 0.7
#: Two samples are of one face if the cosine between their normals is this high.
_SAME_FACE = 0.9
#: A face is an object's front or back if the cosine between its normal and the motion is this high.
_FRONT = 0.7
#: The seconds over which a velocity is estimated, the weight of its last value, and an outlier's error in m/s.
_VELOCITY_SECONDS, _PRIOR_WEIGHT, _OUTLIER_SPEED = 0.35, 0.3, 2.0
#: An object moves from this many m/s, and is a static obstacle again once it has stood for this many seconds.
_MOVING_SPEED, _STANDING_SECONDS = 0.15, 2.0
#: It is confirmed after this many metres, with this much evidence. Each scan earns up to 2, and costs the third.
_MOVED, _ENOUGH_EVIDENCE, _SCAN_COST = 0.25, 2.5, 0.5
#: Seconds for which a missed track coasts, before it is confirmed and after.
_TENTATIVE_SECONDS, _COAST_SECONDS = 0.25, 0.75
#: A return this many metres short of the lidar's range may be where its surface fades out, and not where it ends.
_FADING_METRES = 0.3
_OUTWARDS = np.array([-1, 1])

_TRACK = np.dtype(
    [
        ("scene", np.int64),
        ("id", np.int64),
        # The outline when it was last seen.
        ("samples", complex, _SAMPLES),
        ("normals", complex, _SAMPLES),  # away from the lidar
        ("ends", complex, 2),
        ("across", complex, 2),  # the direction across the beam at each end
        ("is_edge", bool, 2),  # whether each end is a silhouette, and no shadow's border
        # Its velocity v, with the information matrix that maps it to `information` × v + `anisotropy` × conj(v).
        ("velocity", complex),
        ("information", float),
        ("anisotropy", complex),
        ("watched", float),
        ("missed", float),
        ("stood", float),
        # Since it last stood: its samples then, how far it has come, and the evidence of that.
        ("anchors", complex, _SAMPLES),
        ("travel", complex),
        ("evidence", float),
        ("is_confirmed", bool),
    ]
)


class ObjectTracker:
    def __init__(self, world: World) -> None:
        self._world, self._tracks, self._next_id = world, np.zeros(0, dtype=_TRACK), 0

    def update(self, seconds: float, scans: Scans, pieces: Pieces, history: History, turn_rates: Array) -> Array:
        """Take a scan that comes `seconds` after the last. Returns whether each piece is of a confirmed object."""
        is_candidate = (pieces.widths > _NARROWEST_VIEW) & (pieces.widths <= WIDEST_OBJECT)
        is_candidate &= (pieces.sizes >= _MIN_RETURNS) & (pieces.distances <= self._world.sensor.range)
        chosen, tracks = indices(is_candidate), self._tracks
        is_of_object = np.zeros(len(is_candidate), dtype=bool)
        if not (len(chosen) or len(tracks)):
            return is_of_object
        tracks["watched"] += seconds
        tracks["missed"] += seconds
        seen = _outlines(scans, pieces, chosen)
        known, found = match(_centres(tracks), _centres(seen), _GATE, _GATE / 2 * ~tracks["is_confirmed"])
        if len(known):
            # On records, take and put are several times faster than indexing.
            tracks.put(known, _confirmed(_registered(tracks.take(known), seen.take(found)), scans, history, turn_rates))
        is_of_object[chosen[found]] = tracks["is_confirmed"][known]

        is_new = pieces.widths[chosen] > WIDEST_LEGS
        is_new[found] = False
        coasts = tracks["missed"] <= np.where(tracks["is_confirmed"], _COAST_SECONDS, _TENTATIVE_SECONDS)
        self._tracks = tracks.compress(coasts)
        if len(new := seen.compress(is_new)):
            new["id"], new["anchors"] = self._next_id + np.arange(len(new)), new["samples"]
            self._next_id += len(new)
            self._tracks = np.concatenate([self._tracks, new], dtype=_TRACK)
        return is_of_object

    @property
    def has_confirmed(self) -> bool:
        return bool(np.count_nonzero(self._tracks["is_confirmed"]))

    def discs(self) -> Tracked:
        """Discs of a person's size that cover each confirmed object's outline, and share its velocity."""
        tracks = self._tracks[self._tracks["is_confirmed"]]
        centres = tracks["samples"] + self._world.agent_radius / 2 * tracks["normals"]
        positions = (centres + (tracks["velocity"] * tracks["missed"])[:, None]).ravel()
        ids = (OBJECT_BIT + _SAMPLES * tracks["id"][:, None] + np.arange(_SAMPLES)).ravel()
        scenes, velocities, *times = (
            tracks[key].repeat(_SAMPLES) for key in ("scene", "velocity", "watched", "missed")
        )
        return Tracked(scenes, ids, *[positions, velocities] * 3, *times)

    def is_near(self, pieces: Pieces) -> Array:
        """(pieces,): whether each lies where a confirmed object is expected."""
        objects = _centres(self._tracks[self._tracks["is_confirmed"]])
        near = near_pairs(objects, Points(pieces.scenes, pieces.middles), WIDEST_OBJECT / 2)[1]
        return np.bincount(near, minlength=len(pieces.scenes)) > 0

    def shift(self, shifts: Shifts) -> None:
        tracks = self._tracks
        if not len(tracks):
            return
        turns, offsets = (field[tracks["scene"], None] for field in shifts)
        for key in ("samples", "ends", "anchors"):
            tracks[key] = turns * tracks[key] + offsets
        tracks["normals"] *= turns

    def keep(self, scenes: Array) -> None:
        stays, renamed = renumbered(self._tracks["scene"], scenes)
        self._tracks = self._tracks[stays]
        self._tracks["scene"] = renamed


def _centres(tracks: Array) -> Points:
    return Points(tracks["scene"], tracks["samples"].sum(axis=1) / _SAMPLES + tracks["velocity"] * tracks["missed"])


def _outlines(scans: Scans, pieces: Pieces, chosen: Array) -> Array:
    """A new track for each chosen piece."""
    seen = np.zeros(len(chosen), dtype=_TRACK)
    if not len(chosen):
        return seen
    starts, sizes = pieces.starts[chosen], pieces.sizes[chosen]
    points = pieces.points[spread(starts, starts + sizes)[1]]
    along, stops = np.abs(points - np.concatenate([[0], points[:-1]])).cumsum(), sizes.cumsum()
    first, last = along[stops - sizes, None], along[stops - 1, None]
    marks = np.interp(first + (last - first) * _MARKS, along, points)
    seen["scene"], seen["samples"], seen["ends"] = pieces.scenes[chosen], marks[:, 1::2], marks[:, :: 2 * _SAMPLES]
    seen["normals"] = -1j * np.exp(1j * np.angle(marks[:, 2::2] - marks[:, :-2:2]))

    scenes, beams = np.divmod(pieces.slots[np.array([starts, starts + sizes - 1]).T], scans.beams)
    beside, ranges = beams + _OUTWARDS, scans.ranges[scenes, beams]
    is_edge = (scans.ranges[scenes, beside % scans.beams] > ranges) & (ranges < scans.range_max - _FADING_METRES)
    seen["is_edge"] = is_edge & (beside >= 0) & (beside < scans.beams)
    seen["across"] = 1j * np.exp(1j * (scans.first_angles[scenes] + beams * scans.step))
    return seen


def _registered(tracks: Array, seen: Array) -> Array:
    """The tracks with their new outlines, and velocities by recursive least squares."""
    seconds, rows = np.maximum(tracks["missed"], 1e-3)[:, None], np.arange(len(tracks))[:, None]
    expected = tracks["velocity"][:, None] * seconds
    nearest = np.abs(seen["samples"][:, :, None] - (tracks["samples"] + expected)[:, None]).argmin(axis=2)
    normals = tracks["normals"][rows, nearest]
    is_face = (normals * seen["normals"].conj()).real > _SAME_FACE
    # Each of these is (tracks, samples + 2): a direction, and a step of which only the part along it is known.
    directions = np.concatenate([np.exp(1j * np.angle(normals + seen["normals"])), seen["across"]], axis=1)
    steps = np.concatenate([seen["samples"] - tracks["samples"][rows, nearest], seen["ends"] - tracks["ends"]], axis=1)
    errors = ((steps - expected) * directions.conj()).real / seconds
    is_known = np.concatenate([is_face, seen["is_edge"] & tracks["is_edge"]], axis=1)
    weights = is_known / (1 + (errors / _OUTLIER_SPEED) ** 4)

    decay = np.exp(-tracks["missed"] / _VELOCITY_SECONDS)
    tracks["information"] = decay * tracks["information"] + weights.sum(axis=1) / 2
    tracks["anisotropy"] = decay * tracks["anisotropy"] + (weights * directions**2).sum(axis=1) / 2
    total, skew = tracks["information"] + _PRIOR_WEIGHT, tracks["anisotropy"]
    gradient = (weights * errors * directions).sum(axis=1)
    tracks["velocity"] += (total * gradient - skew * gradient.conj()) / (total**2 - np.abs(skew) ** 2)
    tracks["travel"] += tracks["velocity"] * tracks["missed"]
    tracks["stood"] = np.where(np.abs(tracks["velocity"]) < _MOVING_SPEED, tracks["stood"] + seconds[:, 0], 0)
    for key in ("samples", "normals", "ends", "is_edge", "missed"):
        tracks[key] = seen[key]
    return tracks


def _confirmed(tracks: Array, scans: Scans, history: History, turn_rates: Array) -> Array:
    """The tracks, confirmed by the evidence of this scan or made static again. Only movers cost a look-up."""
    tracks["is_confirmed"] &= tracks["stood"] < _STANDING_SECONDS
    rests = tracks["stood"] > _VELOCITY_SECONDS
    tracks["anchors"][rests], tracks["travel"][rests], tracks["evidence"][rests] = tracks["samples"][rests], 0, 0
    movers = indices((tracks["stood"] == 0) & ~tracks["is_confirmed"])
    if len(movers):
        scenes = tracks["scene"][movers].repeat(_SAMPLES)
        arrived = history.judge(scans, turn_rates, Points(scenes, tracks["samples"][movers].ravel())).has_arrived
        left = history.emptiness(scans, turn_rates, Points(scenes, tracks["anchors"][movers].ravel()))
        signs = np.array([arrived, left]).reshape(2, -1, _SAMPLES).max(axis=2)
        # The part of a dark wall that returns slides along it, into beams that were empty. That is weak evidence.
        headings = np.exp(-1j * np.angle(tracks["travel"][movers, None]))
        shows_front = np.abs((tracks["normals"][movers] * headings).real).max(axis=1) > _FRONT
        earned = np.where(shows_front, signs, np.floor(signs)).sum(axis=0)
        tracks["evidence"][movers] = np.maximum(tracks["evidence"][movers] + earned - _SCAN_COST, 0)
        tracks["is_confirmed"] |= (tracks["evidence"] >= _ENOUGH_EVIDENCE) & (np.abs(tracks["travel"]) > _MOVED)
    return tracks
