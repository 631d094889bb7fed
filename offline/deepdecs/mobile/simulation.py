"""Checking a bundle with the Box2D robot behind the ROS nodes, with a set of nodes on each core."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Generator
from pathlib import Path

from deepdecs.feedback import progress
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive, ungated
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.record import LegLog, Record
from deepdecs_ros.sim.sequential import SequentialTest
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import judge_site, with_changes
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

_LABEL = "simulating through the ROS nodes"
#: Each batch starts its own nodes, with its own seed, so the number of workers changes no result. One takes some 5 s.
_LEGS_PER_BATCH, _LIDAR_LEGS_PER_BATCH = 40, 10


def simulate_legs(
    path: Path, site: Site, count: int, changes: Changes, cores: Cores, time_limit: float = math.inf
) -> tuple[Verdict, str]:
    """The verdict and drives.csv, on the site's first `count` legs or as many of them as the time allows."""
    records = drive_in_batches(path, site, site.legs(count), changes, cores, time.time() + time_limit)
    with progress(_LABEL, count) as advance:
        shown = 0
        for record in records:
            advance(record.legs.count - shown)
            shown = record.legs.count
    return with_changes(judge_site(Bundle.load(path), record.tally()), changes), record.drives_csv()


def simulate_sequentially(
    path: Path, site: Site, count: int, changes: Changes, cores: Cores, time_limit: float
) -> tuple[Verdict, str]:
    """Likewise on a weighted sample of those legs, until the prediction is confirmed or rejected, or time is up."""
    bundle, legs, shown_at = Bundle.load(path), site.legs(count), time.time()
    deadline = shown_at + time_limit
    with progress(_LABEL, time_limit) as advance:
        rollouts = drive(site, legs, bundle_policy(bundle), cores=cores).outcomes
        test = SequentialTest(bundle, legs.blocks, rollouts, drive(site, legs, ungated).outcomes, site.seed)
        with contextlib.closing(
            drive_in_batches(path, site, legs.only(test.order), changes, cores, deadline)
        ) as records:
            for record in records:
                verdict = test.verdict(record.outcomes())
                advance(time.time() - shown_at)
                shown_at = time.time()
                if test.is_settled(verdict):
                    break
    if not test.is_settled(verdict) and verdict.weakness and time.time() > deadline:
        verdict = dataclasses.replace(verdict, weakness=f"{verdict.weakness} Raise the time limit of {time_limit:g} s.")
    return with_changes(verdict, changes), record.drives_csv(test.weights(record.legs.count))


def drive_in_batches(
    path: Path, site: Site, legs: Legs, changes: Changes, cores: Cores, deadline: float
) -> Generator[Record, None, None]:
    """After each batch, the record of all legs so far. It ends with the first batch that the deadline cut short."""
    with optional_imports():
        from deepdecs_ros.nodes.composition import SiteJob, drive_batch
    size = _LIDAR_LEGS_PER_BATCH if site.world.sensor.scan else _LEGS_PER_BATCH
    batches = ((first, legs.only(slice(first, first + size))) for first in range(0, legs.count, size))
    job, logs = SiteJob(path, dataclasses.replace(site), changes, deadline), list[LegLog]()  # without its caches
    with Cores(cores.workers).processes(job, is_small=legs.count <= size) as pool:
        for batch in pool.map(drive_batch, batches, ahead=pool.count):
            logs += batch
            yield Record(site.world, legs.only(slice(len(logs))), tuple(logs))
            if len(batch) < size or time.time() > deadline:
                return
