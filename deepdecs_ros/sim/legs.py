"""Where and when the robot is asked to drive."""

from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.tracks import Area, Floor
from deepdecs_ros.mobile.world import World

#: Fewer of the random legs than this fit into an area that is too small for them.
_LEAST_SHARE_THAT_FITS = 0.002
_TRIES_PER_ROUND = 50_000
_POINTS_ON_THE_FLOOR = 5
MAX_LEGS = 1_000_000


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


def draw_legs(world: World, area: Area, blocks: Array, count: int, seed: list[int], floor: Floor | None = None) -> Legs:
    """Ready at uniformly random times within `blocks` (blocks, 2). More legs of one seed begin with the same ones."""
    if count > MAX_LEGS:
        raise InputError(f"{count:,} legs are past the limit of {MAX_LEGS:,} in a crowd")
    for_times, for_places = (np.random.default_rng([*seed, stream]) for stream in range(2))
    lengths = blocks[:, 1] - blocks[:, 0]
    ends = np.cumsum(lengths)
    moments = for_times.uniform(0, ends[-1], count)
    block = np.searchsorted(ends, moments)
    ready = np.ceil((blocks[block, 1] - (ends[block] - moments)) / world.frame_seconds).astype(np.int64)
    if world.routes:
        numbers = (for_places.random(count) * len(world.routes)).astype(int)
        routes = np.array(world.routes)[numbers]
        return Legs(ready, routes[:, 0] + 1j * routes[:, 1], routes[:, 2] + 1j * routes[:, 3], block, numbers)
    return Legs(ready, *_random_places(area, floor, world.leg, count, for_places), block)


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
