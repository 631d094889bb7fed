"""Synthetic pedestrians between walls.

Parties arrive as a Poisson process. Each appears in a corner of a room, walks through doors and corridors to another
corner, and leaves there. People keep loosely to the right, cut some corners, and may pause or stand on the way. They
avoid the walls, but neither each other nor the robot, so the result is a recording like any other.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.sim.roadmap import MIN_MARGIN, Roadmap
from deepdecs_ros.sim.walkers import LARGEST_PARTY, MAX_PERSON_HOURS, CrowdSettings

#: Walks are long, so that a corridor carries several times the traffic of a door.
_PATHS, _PATH_LENGTH = 150, 45.0
_SPACING, _SAMPLE_SECONDS = 0.1, 0.2
_SMOOTHING = 9  # points of a path over which a sideways offset changes
_MAX_OFFSET = 1.0  # metres to the side of the path
_LANE_MEAN, _LANE_DEVIATION = -0.25, 0.5  # as a share of the room at the side, positive to the left
_SPEED_CHANGE_SECONDS = 0.6
_STANDING_SHARE, _STANDING_FACTOR = 0.15, 6.0  # so many pauses are so many times as long, such as a conversation
_WARM_UP_SECONDS = 600.0


class _Path(NamedTuple):
    points: Array
    sideways: Array  # from each point to the leftmost place that is clear of the walls


def make_indoor_crowd(walls: Walls, settings: CrowdSettings, agent_radius: float, seed: list[int]) -> Tracks:
    """Everyone's track from time 0 to `settings.duration`. The walls take the place of its `width` and `depth`."""
    stay = _PATH_LENGTH / settings.speed + settings.turns * settings.pauses * settings.pause_time
    person_hours = settings.arrivals / 60 * stay * (settings.duration + _WARM_UP_SECONDS) / 3600
    if person_hours > MAX_PERSON_HOURS:
        raise InputError(
            f"the synthetic crowd would walk for {person_hours:,.0f} person-hours, past the limit of "
            f"{MAX_PERSON_HOURS}; lower its `duration` or its `arrivals`"
        )
    random = np.random.default_rng([*seed, 0])
    parties = random.poisson(settings.arrivals / 60 / settings.party_size * (settings.duration + _WARM_UP_SECONDS))
    paths = _paths(Roadmap(walls, agent_radius), min(parties, _PATHS), agent_radius, [*seed, 1])
    people = []
    for arrival in np.sort(random.uniform(-_WARM_UP_SECONDS, settings.duration, parties)):
        for positions in _party(paths[random.integers(len(paths))], settings, agent_radius, random):
            times = (math.ceil(arrival / _SAMPLE_SECONDS) + np.arange(len(positions))) * _SAMPLE_SECONDS
            recorded = (times >= 0) & (times <= settings.duration)
            if recorded.sum() > 1:
                people.append((times[recorded], positions[recorded]))
    if not people:
        raise InputError("nobody came to the synthetic crowd; raise its `duration` or its `arrivals`")
    numbers = np.repeat(np.arange(len(people)), [len(times) for times, _ in people])
    times, positions = (np.concatenate(column).round(3) for column in zip(*people, strict=True))
    return Tracks(times, numbers, positions)


def _paths(roadmap: Roadmap, count: int, radius: float, seed: list[int]) -> list[_Path]:
    """Each of `count` paths in both directions."""
    paths = []
    for vias in roadmap.random_paths(count, _PATH_LENGTH, seed, between_corners=True):
        points = Paths.through([vias.tolist()]).points(0, _SPACING)
        room = np.clip(roadmap.clearance(points) - radius - MIN_MARGIN, 0, _MAX_OFFSET)
        # A mean of minima over the same window never exceeds the room at its centre.
        room = uniform_filter1d(minimum_filter1d(room, _SMOOTHING), _SMOOTHING)
        tangents = np.gradient(points)
        sideways = 1j * room * uniform_filter1d(tangents / np.abs(tangents), _SMOOTHING, mode="nearest")
        paths += [_Path(points, sideways), _Path(points[::-1], -sideways[::-1])]
    return paths


def _party(path: _Path, settings: CrowdSettings, radius: float, random: np.random.Generator) -> list[Array]:
    """Each member's positions, one a sample from the party's arrival. They walk one behind another, staggered."""
    size = int(random.integers(2, LARGEST_PARTY + 1)) if random.random() < settings.groups else 1
    speed = np.clip(random.normal(settings.speed, settings.speed_spread), settings.speed / 3, settings.speed * 5 / 3)
    lanes = [path.points + share * path.sideways for share in _lane_shares(size, random)]
    along = [np.concatenate([[0], np.cumsum(np.abs(np.diff(lane)))]) for lane in lanes]
    gap = 2.4 * radius
    steps = math.ceil((along[0][-1] + gap * (size - 1)) / (speed * _SAMPLE_SECONDS))

    # People pause where there is room beside them, so seldom in a door.
    pauses = random.poisson(settings.turns * settings.pauses)
    room = np.abs(path.sideways) ** 2 + 1e-9
    at = along[0][random.choice(len(room), pauses, p=room / room.sum())] / (speed * _SAMPLE_SECONDS)
    seconds = random.exponential(settings.pause_time, pauses)
    seconds *= np.where(random.random(pauses) < _STANDING_SHARE, _STANDING_FACTOR, 1)
    walking = np.insert(np.ones(steps), np.repeat(at.astype(int), (seconds / _SAMPLE_SECONDS).astype(int)), 0)
    walking = uniform_filter1d(walking, round(_SPEED_CHANGE_SECONDS / _SAMPLE_SECONDS))
    metres = np.cumsum(walking) * speed * _SAMPLE_SECONDS

    members = []
    for place, (lane, own) in enumerate(zip(lanes, along, strict=True)):
        walked = (metres - gap * place) * own[-1] / along[0][-1]
        members.append(np.interp(walked[walked <= own[-1]], own, lane))
    return members


def _lane_shares(size: int, random: np.random.Generator) -> Array:
    return np.asarray(np.clip(random.normal(_LANE_MEAN, _LANE_DEVIATION, size), -1, 1))
