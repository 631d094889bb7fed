"""What a slower robot, better brakes, less latency or a wider view would buy, under the same controller."""

import dataclasses
from collections.abc import Iterator

from deepdecs.worlds.crowd.braking.engine import Driver, seconds_alone
from deepdecs.worlds.crowd.braking.results import Change
from deepdecs.worlds.crowd.braking.rivals import clear_sign, rates_of
from deepdecs.worlds.crowd.braking.sample import LegSample
from deepdecs_ros.robot.world import World
from deepdecs_ros.worlds.crowd.legs import Legs
from deepdecs_ros.worlds.crowd.site import Site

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


def changes(sample: LegSample, driver: Driver) -> Iterator[Change]:
    """The first is the robot as it is."""
    world, legs = sample.site.world, sample.legs
    present = sample.block_sums(sample.drive(driver))
    yield Change("The robot as it is", rates_of(present), is_clear=False)
    alone = seconds_alone(world, legs.courses(world).lengths, legs.speeds(world))
    for words, other in other_robots(world):
        sums = sample.block_sums(sample.in_world(other).drive(driver)._replace(seconds_alone=alone))
        yield Change(words, rates_of(sums), is_clear=bool(clear_sign(sums, present, "at_fault")))
