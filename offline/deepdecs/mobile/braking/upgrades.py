"""What a slower robot, better brakes, less latency or a wider view would buy, under the same controller."""

import dataclasses
from collections.abc import Iterator, Sequence

from deepdecs.mobile.braking.engine import Driver, seconds_alone
from deepdecs.mobile.braking.rivals import clear_sign, rates_of
from deepdecs.mobile.braking.sample import LegSample
from deepdecs.mobile.results import Change
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site

_SLOWER, _BETTER_BRAKES = 0.7, 2.0


def other_robots(world: World) -> Iterator[tuple[str, World]]:
    """Each differs from this one in a single way, of those that it has room for."""
    speed, speeds = _SLOWER * world.speed, tuple(_SLOWER * one for one in world.route_speeds)
    yield f"Slower: {speed:.2g} m/s", dataclasses.replace(world, speed=speed, route_speeds=speeds)
    if world.deceleration:
        deceleration = _BETTER_BRAKES * world.deceleration
        yield f"Better brakes: {deceleration:.2g} m/s²", dataclasses.replace(world, deceleration=deceleration)
    if world.latency:
        yield f"Half the latency: {world.latency / 2:.2g} s", dataclasses.replace(world, latency=world.latency / 2)
    if world.sensor.field_of_view < 360:
        sensor = dataclasses.replace(world.sensor, field_of_view=360.0)
        yield "A sensor that sees all round", dataclasses.replace(world, sensor=sensor)


def sample_for_changes(site: Site, legs: Legs, size: int) -> LegSample:
    """Of the other robots, only the slower one meets other people."""
    _, slower = next(other_robots(site.world))
    return LegSample.of(site, legs, size, slower)


def robots(world: World) -> dict[str, World]:
    """The robot as it is, and then the others."""
    return {"The robot as it is": world, **dict(other_robots(world))}


def sums_of_robot(robot: World, sample: LegSample, driver: Driver) -> BlockSums:
    """Its extra time is over what the present robot takes alone."""
    world, legs = sample.site.world, sample.legs
    alone = seconds_alone(world, legs.courses(world).lengths, legs.speeds(world))
    return sample.block_sums(sample.in_world(robot).drive(driver)._replace(seconds_alone=alone))


def changes(world: World, sums: Sequence[BlockSums]) -> list[Change]:
    """`sums` has one for each of `robots`."""
    return [
        Change(words, rates_of(own), is_clear=bool(clear_sign(own, sums[0], "at_fault")))
        for words, own in zip(robots(world), sums, strict=True)
    ]
