"""A run of legs through a site, in batches that may be spread over workers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.braking.engine import Batch, Driven, Driver, Errands
from deepdecs.mobile.braking.frame_contacts import Contacts
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.timetable import Timetable
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums, LegOutcomes
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

#: A batch has as many legs as hold about this many people at a time, counting each robot as a few.
_PEOPLE_PER_BATCH, _ROBOT_AS_PEOPLE = 12_000, 2
_SENSOR_STREAM = 4
_ONE_CORE = Cores(workers=1)
_FEWEST_BATCHES_TO_SHARE = 4


@dataclass(frozen=True, eq=False)
class Run:
    """What happened. `looks` are as in `Driven`, in order of leg and then time; empty unless they were kept."""

    site: Site
    legs: Legs
    outcomes: LegOutcomes
    contacts: Contacts
    looks: dict[str, Array]

    def block_sums(self) -> BlockSums:
        return self.outcomes.block_sums(self.legs.blocks)


class _Job(NamedTuple):
    world: World
    timetable: Timetable
    driver: Driver
    keep_looks: bool
    seed: list[int]


def drive(
    site: Site,
    legs: Legs,
    driver: Driver,
    *,
    keep_looks: bool = False,
    cores: Cores = _ONE_CORE,
    advance: Callable[[int], None] = lambda _: None,
) -> Run:
    """Each batch has a seed of its own, so the workers do not change the result."""
    world, size = site.world, batch_size(site)
    errands = Errands(np.arange(legs.count, dtype=np.int32), legs.ready, legs.courses(world), legs.speeds(world))
    batches = [errands.only(slice(first, first + size)) for first in range(0, legs.count, size)]
    job, parts = _Job(world, site.timetable, driver, keep_looks, [*site.seed, _SENSOR_STREAM]), []
    with cores.processes(job, is_small=len(batches) < _FEWEST_BATCHES_TO_SHARE) as pool:
        for part in pool.map(_drive_batch, batches):
            parts.append(part)
            advance(len(part.outcomes.seconds))
    outcomes, contacts, looks = zip(*parts, strict=True)
    joined = functools.partial(map, np.concatenate)
    columns = {name: np.concatenate([one.pop(name) for one in looks]) for name in list(looks[0])}
    return Run(
        site,
        legs,
        LegOutcomes(*joined(zip(*outcomes, strict=True))),
        Contacts(*joined(zip(*contacts, strict=True))),
        columns,
    )


def batch_size(site: Site) -> int:
    """Large enough for NumPy to be quick, and small enough for its arrays to stay in the cache."""
    tracks = site.tracks
    present = (tracks.last - tracks.first).sum() / max(float(np.diff(site.blocks).sum()), tracks.watch.seconds / 4)
    return max(round(_PEOPLE_PER_BATCH / (_ROBOT_AS_PEOPLE + present)), 50)


def _drive_batch(job: _Job, errands: Errands) -> Driven:
    random = np.random.default_rng([*job.seed, int(errands.numbers[0])])
    driven = Batch(job.world, job.timetable, errands, random).drive(job.driver, keep_looks=job.keep_looks)
    order = np.argsort(driven.looks.get("leg", []), kind="stable")
    return driven._replace(looks={name: column[order] for name, column in driven.looks.items()})
