"""What stands beside the controller in a report: the simple rules, some of its front, and other robots.

They are dozens of drives of one sample of legs, none of which needs another, so they are spread over the cores.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deepdecs.feedback import progress
from deepdecs.mobile.braking import rivals, upgrades
from deepdecs.mobile.braking.drivers import bundle_driver
from deepdecs.mobile.braking.engine import Driver
from deepdecs.mobile.braking.rules.base import Rule
from deepdecs.mobile.braking.rules.kinds import RULES
from deepdecs.mobile.braking.runs import Run, batch_size
from deepdecs.mobile.braking.sample import LegSample
from deepdecs.mobile.results import Change, Point, Rates, Rival
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

#: The sample's legs, as a share of the engine's batch: so it costs about the same on a quiet site and a busy one.
_SAMPLE_SHARE, _LEAST_SAMPLE = 0.4, 600
_FRONT_POINTS = 6


class Comparisons(NamedTuple):
    rules: list[tuple[Rule, Rival]]  # the best first
    front: list[Point]
    changes: list[Change]
    picked: Rates  # the controller's, on the sample
    sampled_legs: int
    legs_for_changes: int


def compare(
    bundle: Bundle, run: Run, baseline: Rates, front: Mapping[int, Policy], training: Site | None, cores: Cores
) -> Comparisons:
    """`run` is the controller's, and `baseline` is never waiting's on the same legs."""
    site, legs, driver = run.site, run.legs, bundle_driver(bundle)
    size = max(round(_SAMPLE_SHARE * batch_size(site)), _LEAST_SAMPLE)
    sample = LegSample.of(site, legs, size)
    picked = sample.block_sums(run.outcomes.only(sample.drawn))
    tuning = LegSample.of(training, training.legs(legs.count), size) if training else sample
    allowed = (tuning.block_sums(tuning.drive(driver)) if training else picked).extra_time.value
    larger = upgrades.sample_for_changes(site, legs, 2 * size)  # a change of robot does less than a change of driver

    rules = [partial(_tuned_rival, kind, tuning, allowed, sample, picked, baseline) for kind in RULES]
    robots = [partial(upgrades.sums_of_robot, one, larger, driver) for one in upgrades.robots(site.world).values()]
    points = [partial(_point, one, sample, bundle_driver(bundle, front[one])) for one in _spread(front, bundle)]
    jobs: list[Callable[[], Any]] = [*rules, *robots, *points]
    found = []
    with progress("trying simple rules, other robots and the front", len(jobs)) as advance:
        for result in cores.results_of(jobs, is_small=legs.count < _LEAST_SAMPLE):
            found.append(result)
            advance(1)

    first_robot, first_point = len(rules), len(rules) + len(robots)
    return Comparisons(
        rules=sorted(found[:first_robot], key=lambda pair: _harm(pair[1], baseline, picked.extra_time.value)),
        front=found[first_point:],
        changes=upgrades.changes(site.world, found[first_robot:first_point]),
        picked=rivals.rates_of(picked),
        sampled_legs=sample.legs.count,
        legs_for_changes=larger.legs.count,
    )


def _tuned_rival(
    kind: type[Rule], tuning: LegSample, extra_time: float, sample: LegSample, picked: BlockSums, baseline: Rates
) -> tuple[Rule, Rival]:
    rule = rivals.tuned(kind, tuning, extra_time)
    return rule, rivals.rival(rule, sample, picked, baseline)


def _harm(rival: Rival, baseline: Rates, extra_time: float) -> float:
    """Its contacts if it took this much extra time, where one at fault counts twice."""
    curve, rates = [baseline, *(point.rates for point in rival.curve)], rival.tuned.rates
    return sum(
        rates[kind] + rivals.shift(curve, kind, rates["extra_time"], extra_time) for kind in ("at_fault", "any_contact")
    )


def _spread(front: Mapping[int, Policy], bundle: Bundle) -> list[int]:
    """A few of the front's other points, evenly spread."""
    others = [point for point in sorted(front) if point != bundle.provenance.get("point")]
    places = np.unique(np.linspace(0, len(others) - 1, min(len(others), _FRONT_POINTS)).round().astype(int))
    return [others[place] for place in places]


def _point(point: int, sample: LegSample, driver: Driver) -> Point:
    return Point(point, rivals.rates_of(sample.block_sums(sample.drive(driver))))
