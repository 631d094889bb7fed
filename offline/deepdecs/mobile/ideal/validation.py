"""Driving a crowd bundle, the rest of its front and three simple rules over the same legs."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from deepdecs.feedback import progress
from deepdecs.mobile.ideal.incidents import contact_places, incidents
from deepdecs.mobile.ideal.rules import Rule, compare_with_rules, rule_drivers
from deepdecs.mobile.results import Outcome, SiteResults
from deepdecs.mobile.scenery import crowding_notes, some_paths
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.drivers import bundle_driver
from deepdecs_ros.bundle.format2.driving import drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import judge_site
from deepdecs_ros.workers import Cores

_CONTROLLER = "controller"
_LEGS_WORTH_PROCESSES = 200_000


def validate_site(
    bundle: Bundle,
    site: Site,
    count: int,
    *,
    source: str,
    front: Mapping[int, Policy] | None = None,
    notes: Sequence[str] = (),
    cores: Cores = Cores(),
) -> tuple[SiteResults, IdealRun]:
    """The results over `count` legs, and the bundle's own run. `front` has other policies, by their point."""
    legs, rules, front = site.legs(count), list(rule_drivers(site.world)), front or {}
    rivals: list[Rule | Policy] = [*rules, *front.values()]
    with progress("validating", count * (1 + len(rivals))) as advance:
        # This run comes first, so that the workers get the site with its detections already made.
        run = IdealRun(site, legs, drive(site, legs, bundle_driver(bundle, np.random.default_rng(site.seed)), advance))
        with cores.processes((bundle, site, legs), is_small=count * len(rivals) < _LEGS_WORTH_PROCESSES) as workers:
            of_rivals = []
            for sums in workers.map(_sums_of, rivals):
                of_rivals.append(sums)
                advance(count)
    of_rules = dict(zip(rules, of_rivals[: len(rules)], strict=True))
    of_front = dict(zip(front, of_rivals[len(rules) :], strict=True))
    sums, verdict = run.block_sums(), judge_site(bundle, run.tally())
    caveats = [*notes, *crowding_notes(bundle, float(run.looks.people.mean())), *verdict.caveats]
    results = SiteResults(
        source,
        dataclasses.replace(verdict, caveats=caveats),
        _outcome(_CONTROLLER, bundle.provenance.get("point", 0), sums),
        [_outcome(_CONTROLLER, point, one) for point, one in of_front.items()],
        [_outcome(name, setting, one) for (name, setting), one in of_rules.items()],
        compare_with_rules(sums, of_rules),
        list(site.area),
        some_paths(site.tracks),
        contact_places(run, run.driving_contact_times),
        contact_places(run, run.standing_contact_times),
        incidents(run),
    )
    return results, run


def _sums_of(shared: tuple[Bundle, Site, Legs], rival: Rule | Policy) -> BlockSums:
    """Each driver has a generator of its own, so the result does not depend on the workers."""
    bundle, site, legs = shared
    if isinstance(rival, Policy):
        driver = bundle_driver(bundle, np.random.default_rng(site.seed), rival)
    else:
        driver = rule_drivers(site.world)[rival]
    return IdealRun(site, legs, drive(site, legs, driver)).block_sums()


def _outcome(name: str, setting: float, sums: BlockSums) -> Outcome:
    return Outcome(name, setting, sums.contact, sums.standing_contact, sums.giving_up, sums.extra_time)
