"""A sample of a site's legs that stands for all of them, so that dozens of drivers can be compared quickly.

On a quiet site most legs meet nobody, and tell nothing about a driver. So a leg's chance of being drawn falls with
its distance from anyone, and each drawn leg counts for one over its chance. That leaves every sum without bias.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from deepdecs.mobile.braking.engine import Driver, seconds_alone
from deepdecs.mobile.braking.runs import drive
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums, LegOutcomes
from deepdecs_ros.sim.site import Site

#: A leg that passes this many metres from touching anyone has half the chance of one that touches.
_HALVING_METRES = 0.6
#: Beside the chance of a leg that touches someone. It keeps any one leg from counting for too much.
_LEAST_CHANCE = 0.01
_MOMENTS_OF_A_LEG = 16


@dataclass(frozen=True, eq=False)
class LegSample:
    site: Site
    legs: Legs
    drawn: Array  # (legs,): the place of each among all
    weights: Array  # (legs,): how many legs each stands for

    @classmethod
    def of(cls, site: Site, legs: Legs, size: int, *others: World) -> "LegSample":
        """It also suits the robots of the `others`, which may meet other people on the same legs."""
        if legs.count <= size:
            return cls(site, legs, np.arange(legs.count), np.ones(legs.count))
        distances = np.min([_least_distances(site, legs, world) for world in (site.world, *others)], axis=0)
        gaps = np.maximum(distances - site.world.reach, 0)
        chances = _scaled(np.maximum(1 / (1 + (gaps / _HALVING_METRES) ** 2), _LEAST_CHANCE), size)
        # Drawn at even steps through the legs in order of chance, so that each kind of leg gets its share.
        order, start = np.argsort(chances, kind="stable"), np.random.default_rng(site.seed).random()
        drawn = np.sort(order[np.diff(np.floor(start + np.cumsum(chances[order])), prepend=0) > 0])
        return cls(site, legs.only(drawn), drawn, 1 / chances[drawn])

    def in_world(self, world: World) -> "LegSample":
        return dataclasses.replace(self, site=dataclasses.replace(self.site, world=world))

    def drive(self, driver: Driver) -> LegOutcomes:
        return drive(self.site, self.legs, driver).outcomes

    def block_sums(self, outcomes: LegOutcomes) -> BlockSums:
        of_each_leg = outcomes.block_sums(np.arange(self.legs.count)).measured
        return BlockSums.of_legs(self.legs.blocks, {name: self.weights * one for name, one in of_each_leg.items()})


def _least_distances(site: Site, legs: Legs, world: World) -> Array:
    """(legs,): roughly how near a robot that never waits comes to anyone."""
    courses, speeds = legs.courses(world), legs.speeds(world)
    seconds, least = seconds_alone(world, courses.lengths, speeds), np.full(legs.count, np.inf)
    for share in np.linspace(0, 1, _MOMENTS_OF_A_LEG):
        places, _, _ = courses.at(np.maximum(courses.lengths - speeds * (1 - share) * seconds, 0))
        present = site.timetable.present(legs.ready + np.round(share * seconds / world.frame_seconds).astype(int))
        np.minimum.at(least, present.scenes, np.abs(present.positions - places[present.scenes]))
    return least


def _scaled(scores: Array, total: int) -> Array:
    """Chances in proportion to the scores, but at most 1, that add up to `total`."""
    falling = np.sort(scores)[::-1]
    # The factor that it would take if the first 0, 1, 2, … legs were drawn for certain.
    factors = (total - np.arange(total)) / np.cumsum(falling[::-1])[::-1][:total]
    return np.asarray(np.minimum(scores * factors[np.argmax(factors * falling[:total] <= 1)], 1))
