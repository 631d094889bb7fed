"""Seeded trips with the gate and without, and their summary."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED, World
from deepdecs_ros.nodes.composition import Composition
from examples.ir_sim.bridge import Bridge
from examples.ir_sim.corridor import Corridor, Outcome, no_gate

COLUMNS = ("trips", "arrived", "seconds to arrive", "any contact", "at fault", "hard", "touched a wall")


def gated(bundle: Path, seeds: Iterable[int], *, show: bool = False) -> Iterator[Outcome]:
    world = _world_of(bundle)
    with Composition() as composition:
        bridge = Bridge(composition, bundle, seed=0)
        for seed in seeds:
            bridge.start_afresh()
            yield Corridor(world, seed, show=show).drive(bridge)


def ungated(bundle: Path, seeds: Iterable[int]) -> Iterator[Outcome]:
    world = _world_of(bundle)
    return (Corridor(world, seed).drive(no_gate) for seed in seeds)


def summary(outcomes: Sequence[Outcome]) -> list[str]:
    """Under `COLUMNS`. Contacts count the trips that had one."""
    arrived, seconds, touched, impact, touched_a_wall = map(np.array, zip(*outcomes, strict=True))
    contacts = (touched, impact > AT_FAULT_SPEED, impact > HARD_SPEED, touched_a_wall)
    mean_seconds = f"{seconds[arrived].mean():.1f}" if arrived.any() else "-"
    return [str(len(outcomes)), str(arrived.sum()), mean_seconds, *(str(kind.sum()) for kind in contacts)]


def _world_of(bundle: Path) -> World:
    world = Bundle.load(bundle).world
    if world is None or world.sensor.scan or world.sensor.ids:
        raise InputError(f"{bundle}: this example needs a crowd bundle for a people detector without ids")
    return world
