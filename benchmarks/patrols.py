"""Robots that drive one leg after another through a crowd, as the guarantee monitor would find them on a real site.

Validation drops each leg at a place and time of its own. A real robot starts each leg where the last one ended, so it
meets the same people again, and that is the dependence which the monitor must bear.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2.driving import Driver, IdealView
from deepdecs_ros.bundle.format2.hindsight import IdealHindsight
from deepdecs_ros.mobile.contacts import Moves, touches
from deepdecs_ros.mobile.live_labels import Label, RememberedLook, Stretch
from deepdecs_ros.mobile.tracking import Frame
from deepdecs_ros.mobile.world import STOPPING_SECONDS
from deepdecs_ros.sim.site import Site


class Patrol(NamedTuple):
    """One robot's looks. Each field is (looks,)."""

    frames: Array
    positions: Array
    directions: Array
    go: Array


def patrols(site: Site, driver: Driver, first_frames: Array, looks: int, random: np.random.Generator) -> list[Patrol]:
    """A robot sets off at each of `first_frames`. After a leg, or on giving one up, it turns to a random new one."""
    world, robots = site.world, np.arange(len(first_frames))
    legs = site.legs(len(robots))
    directions, trails = legs.directions, np.repeat(legs.origins[:, None], site.sensing.window, axis=1)
    frames_ahead = np.arange(world.frames_per_look, 0, -1)  # the newest first, as in a trail
    driven, waited, history = np.zeros(len(robots)), np.zeros(len(robots)), []
    for look in range(looks):
        frames, positions = first_frames + look * world.frames_per_look, trails[:, 0].copy()
        view = IdealView(robots, frames * world.frame_seconds, positions, directions, site.sensing.look(frames, trails))
        go = driver(view).go
        history.append((frames, positions, directions.copy(), go))

        steps = go * directions * world.speed * world.frame_seconds
        trails = np.hstack([positions[:, None] + steps[:, None] * frames_ahead, trails])[:, : trails.shape[1]]
        driven, waited = driven + go * world.look, waited + ~go * world.look
        ended = np.flatnonzero((driven >= world.leg_seconds) | (waited >= world.patience))
        driven[ended] = waited[ended] = 0
        directions[ended] = _new_directions(site, trails[ended, 0], random)
    by_robot = (np.transpose(field) for field in zip(*history, strict=True))
    return [Patrol(*fields) for fields in zip(*by_robot, strict=True)]


def _new_directions(site: Site, places: Array, random: np.random.Generator) -> Array:
    """Of a leg that ends in the site's area, if one of a few tries does."""
    tries = np.exp(2j * np.pi * random.random((len(places), 64)))
    fitting = site.area.holds(places[:, None] + site.world.leg * tries).argmax(axis=1)
    return np.asarray(tries[np.arange(len(places)), fitting])


def true_stretches(site: Site, patrol: Patrol) -> list[Stretch]:
    """From each look to the next, by the people's true paths."""
    world, go = site.world, patrol.go
    stopping = ~go & np.append(False, go[:-1])
    times, counted = patrol.frames * world.frame_seconds, go * world.look + stopping * STOPPING_SECONDS
    moves = Moves(times, times + counted, patrol.positions, go * world.speed * patrol.directions)
    contact = touches(site.tracks, moves, world.reach).by_move(len(go)) & (counted > 0)
    columns = (go * world.look * world.speed, go * world.look, ~go * world.look, contact)
    return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def hindsight_labels(site: Site, patrol: Patrol) -> Iterator[Label]:
    """For each frame, from the robot's own detections. Stamps count from the patrol's start."""
    world, hindsight = site.world, IdealHindsight(site.world)
    for first_frame, position, direction, go in zip(*(field.tolist() for field in patrol), strict=True):
        for step in range(world.frames_per_look):
            frame, robot = first_frame + step, position + go * direction * world.speed * world.frame_seconds * step
            seen, seconds = site.sensing.in_frame(frame, robot), (frame - int(patrol.frames[0])) * world.frame_seconds
            detected = Frame(seconds, seen.ids, seen.positions)
            yield from hindsight.observe(RememberedLook(round(seconds * 1e9), robot, direction, True, detected))
    yield from hindsight.flush()
