"""Where and when the robot is asked to drive."""

import math
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.tracks import Area, Floor, Views
from deepdecs_ros.mobile.world import World

#: Fewer of the random legs than this fit into an area that is too small for them.
_LEAST_SHARE_THAT_FITS = 0.002
_TRIES_PER_ROUND = 50_000
_POINTS_ON_THE_FLOOR = 5
MAX_LEGS = 1_000_000
#: For a recorder that moved: so many legs at once are each tried at so many times, and this share must find one.
_LEGS_PER_ROUND, _TIMES_PER_LEG, _LEAST_SHARE_IN_VIEW = 4000, 100, 0.02
#: Metres beyond the robot's reach in which the recorder saw people coming, and between the points that are tested.
_VIEW_MARGIN, _VIEW_SPACING = 0.5, 1.0
#: A leg is still in view if waiting makes it this many times as long, and this many seconds late.
_SLOWER, _LATER_SECONDS = 1.2, 1.0


@dataclass(frozen=True, eq=False)
class Legs:
    """Each field is (legs,)."""

    ready: Array  # the number of the sensor's frame at which the leg becomes ready
    origins: Array
    targets: Array
    blocks: Array
    routes: Array | None = None  # which of the world's each one is, if it has any

    @property
    def count(self) -> int:
        return len(self.ready)

    @property
    def lengths(self) -> Array:
        return np.asarray(np.abs(self.targets - self.origins))

    @property
    def directions(self) -> Array:
        return np.asarray((self.targets - self.origins) / self.lengths)

    def only(self, kept: Array | slice) -> "Legs":
        routes = None if self.routes is None else self.routes[kept]
        return Legs(self.ready[kept], self.origins[kept], self.targets[kept], self.blocks[kept], routes)

    def paths(self, world: World) -> Paths:
        """The line that each is driven along."""
        if self.routes is None:
            return Paths.of_arcs(self.origins, self.directions, self.lengths)
        return world.paths.only(self.routes)

    def speeds(self, world: World) -> Array:
        """The speed that each is asked to be driven at."""
        if self.routes is None or not world.route_speeds:
            return np.full(self.count, world.speed)
        return np.asarray(np.array(world.route_speeds)[self.routes])


def draw_legs(
    world: World,
    area: Area,
    blocks: Array,
    count: int,
    seed: list[int],
    floor: Floor | None = None,
    views: Views | None = None,
) -> Legs:
    """Ready at uniformly random times within `blocks` (blocks, 2). More legs of one seed begin with the same ones."""
    if count > MAX_LEGS:
        raise InputError(f"{count:,} legs are past the limit of {MAX_LEGS:,} in a crowd")
    if views:
        return _legs_in_view(world, area, blocks, count, seed, floor, views)
    for_times, for_places = (np.random.default_rng([*seed, stream]) for stream in range(2))
    ready, block = _random_times(world, blocks, count, for_times)
    if world.routes:
        numbers = (for_places.random(count) * len(world.routes)).astype(int)
        routes = np.array(world.routes)[numbers]
        return Legs(ready, routes[:, 0] + 1j * routes[:, 1], routes[:, 2] + 1j * routes[:, 3], block, numbers)
    return Legs(ready, *_random_places(area, floor, world.leg, count, for_places), block)


def _random_times(world: World, blocks: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Frame numbers, and their blocks."""
    ends = np.cumsum(blocks[:, 1] - blocks[:, 0])
    moments = random.uniform(0, ends[-1], count)
    block = np.searchsorted(ends, moments)
    return np.ceil((blocks[block, 1] - (ends[block] - moments)) / world.frame_seconds).astype(np.int64), block


def _legs_in_view(
    world: World, area: Area, blocks: Array, count: int, seed: list[int], floor: Floor | None, views: Views
) -> Legs:
    """Each leg gets a time at which the recorder saw all of it.

    The place is drawn first, so that it counts no more for the recorder's having lingered there.
    """
    rounds: list[Legs] = []
    while (found := sum(legs.count for legs in rounds)) < max(count, 1):
        if len(rounds) * _LEGS_PER_ROUND * _LEAST_SHARE_IN_VIEW > found:
            raise InputError(
                f"the robot that recorded hardly ever saw the whole of a leg of {max(world.leg_lengths):.3g} m, out to "
                f"{np.median(views.far):.1f} m from itself; give shorter legs or routes, or park it to record"
            )
        legs = draw_legs(world, area, blocks, _LEGS_PER_ROUND, [*seed, len(rounds), 1], floor)
        points, seconds = _schedule(world, legs)
        random, is_open = np.random.default_rng([*seed, len(rounds), 2]), np.ones(legs.count, dtype=bool)
        for _ in range(_TIMES_PER_LEG):
            tried = np.flatnonzero(is_open)
            legs.ready[tried], legs.blocks[tried] = _random_times(world, blocks, len(tried), random)
            times = legs.ready[tried] * world.frame_seconds
            is_open[tried] = ~_is_in_view(world, views, times, points[:, tried], seconds[:, tried])
        rounds.append(legs.only(~is_open))
    fields = zip(*(vars(legs).values() for legs in rounds), strict=True)
    return Legs(*(None if parts[0] is None else np.concatenate(parts)[:count] for parts in fields))  # type: ignore[arg-type]


def _schedule(world: World, legs: Legs) -> tuple[Array, Array]:
    """(points, legs) each: places along each leg, and the seconds until a robot that never waits is there."""
    paths = legs.paths(world)
    metres = np.linspace(0, paths.lengths, math.ceil(max(world.leg_lengths) / _VIEW_SPACING) + 1)
    return np.array([paths.at(along)[0] for along in metres]), metres / legs.speeds(world)


def _is_in_view(world: World, views: Views, ready: Array, points: Array, seconds: Array) -> Array:
    left = np.arange(len(ready))
    for point, after in zip([*points, *points], [*seconds, *(_SLOWER * seconds + _LATER_SECONDS)], strict=True):
        left = left[views.holds(ready[left] + after[left], point[left], world.reach + _VIEW_MARGIN)]
        if not len(left):
            break
    for point, after in zip(points, seconds, strict=True) if world.walls else ():
        at = views.at(ready[left] + after[left])
        # A detector does not say what blocks its view.
        is_hidden = np.isinf(views.ranges[at]).any(axis=1) & np.isfinite(views.far[at])
        is_hidden[is_hidden] = world.walls.hide(views.origins[at[is_hidden]], point[left[is_hidden]])
        left = left[~is_hidden]
    return np.bincount(left, minlength=len(ready)) > 0


def _random_places(
    area: Area, floor: Floor | None, length: float, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Origins and targets, uniform among the legs that have both ends in the area and keep to the floor."""
    origins, targets, found = [], [], 0
    while found < count:
        x = random.uniform(area.left, area.right, _TRIES_PER_ROUND)
        y = random.uniform(area.bottom, area.top, _TRIES_PER_ROUND)
        target = x + 1j * y + length * np.exp(2j * np.pi * random.random(_TRIES_PER_ROUND))
        fits = area.holds(target)
        if floor:
            along = np.linspace(x + 1j * y, target, _POINTS_ON_THE_FLOOR)
            fits &= floor.holds(along).all(axis=0)
        if fits.mean() < _LEAST_SHARE_THAT_FITS:
            size = f"{area.right - area.left:.3g} × {area.top - area.bottom:.3g} m"
            raise InputError(
                f"legs of {length:g} m do not fit the {size} where people walk; "
                "a study for this site needs shorter ones, or routes"
            )
        origins.append((x + 1j * y)[fits])
        targets.append(target[fits])
        found += fits.sum()
    return np.concatenate(origins)[:count], np.concatenate(targets)[:count]
