"""Driving many legs at once. At each look a driver says go or wait, and that holds until the next look."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2.sensing import Sightings
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site

_LEGS_PER_BATCH = 10_000
_ROUNDING = 1e-9


class IdealView(NamedTuple):
    """One look on each of several legs. The arrays are (looks,)."""

    legs: Array
    times: Array
    positions: Array
    directions: Array
    sightings: Sightings


class IdealChoice(NamedTuple):
    """Each is (looks,). A driver that has no network leaves its class and outcome at zero."""

    go: Array
    predicted: Array | int = 0
    outcome: Array | int = 0


Driver = Callable[[IdealView], IdealChoice]


class Looks(NamedTuple):
    """Every look of a run, in order of leg and then time. Each field is (looks,)."""

    leg: Array
    time: Array
    position: Array
    people: Array  # how many were tracked
    go: Array
    predicted: Array
    outcome: Array
    seconds: Array  # for which the choice held: the time between looks, or less on arriving

    def choices_by_leg(self) -> list[Array]:
        return np.split(self.go, np.flatnonzero(np.diff(self.leg)) + 1)


class LegProgress:
    """How far each of some legs has come. The bulk simulation and the simulation node both move by this."""

    def __init__(self, world: World, legs: Legs, window: int) -> None:
        self._world, self._origins, self._lengths = world, legs.origins, legs.lengths
        self.directions = legs.directions
        self.frames = legs.ready.copy()
        #: (legs, window): where the robot is, and was in the frames before. It stands until the leg is ready.
        self.trails = np.repeat(legs.origins[:, None], max(window, world.frames_per_look), axis=1)
        self._driven, self._waited = np.zeros(legs.count), np.zeros(legs.count)

    def advance(self, legs: Array, go: Array) -> Array:
        """Take these legs to their next look. Gives the seconds for which each choice held."""
        world, before = self._world, self._driven[legs]
        frames_ahead = np.arange(world.frames_per_look, 0, -1)  # the newest first, as in a trail
        metres = before[:, None] + go[:, None] * world.speed * world.frame_seconds * frames_ahead
        metres = np.minimum(metres, self._lengths[legs, None])
        passed = self._origins[legs, None] + self.directions[legs, None] * metres
        self.trails[legs] = np.hstack([passed, self.trails[legs]])[:, : self.trails.shape[1]]
        self.frames[legs] += world.frames_per_look
        self._driven[legs] = metres[:, 0]
        self._waited[legs] += ~go * world.look
        return np.where(go, (metres[:, 0] - before) / world.speed, world.look)

    def under_way(self, legs: Array) -> Array:
        """Those of the legs that have neither arrived nor been given up."""
        arrived = self._driven[legs] >= self._lengths[legs] - _ROUNDING
        return np.asarray(legs[~arrived & (self._waited[legs] < self._world.patience - _ROUNDING)])


def drive(site: Site, legs: Legs, driver: Driver, advance: Callable[[int], None] = lambda _: None) -> Looks:
    """All legs take their first look together, then their second, until the last has ended."""
    world, sensing = site.world, site.sensing
    rounds = []
    for first in range(0, legs.count, _LEGS_PER_BATCH):
        batch = legs.only(slice(first, first + _LEGS_PER_BATCH))
        progress, active = LegProgress(world, batch, sensing.window), np.arange(batch.count)
        while len(active):
            frames, trails = progress.frames[active], progress.trails[active]
            sightings = sensing.look(frames, trails[:, : sensing.window])
            times, positions = frames * world.frame_seconds, trails[:, 0].copy()
            choice = driver(IdealView(first + active, times, positions, progress.directions[active], sightings))
            seconds = progress.advance(active, choice.go)
            people = np.bincount(sightings.looks, minlength=len(active))
            rounds.append(Looks(*np.broadcast_arrays(first + active, times, positions, people, *choice, seconds)))
            active = progress.under_way(active)
        advance(batch.count)
    order = np.argsort(np.concatenate([looks.leg for looks in rounds]), kind="stable")
    return Looks(*(np.concatenate(field)[order] for field in zip(*rounds, strict=True)))
