"""Driving a crowd bundle, the rest of its front and three simple rules over the same legs."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from deepdecs.feedback import progress
from deepdecs.worlds.crowd.ideal.incidents import contact_places, incidents, some_paths
from deepdecs.worlds.crowd.ideal.rules import compare_with_rules, rule_drivers
from deepdecs.worlds.crowd.results import Outcome, SiteResults
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.worlds.crowd.ideal.drivers import bundle_driver
from deepdecs_ros.worlds.crowd.ideal.driving import Driver, drive
from deepdecs_ros.worlds.crowd.ideal.run import Run
from deepdecs_ros.worlds.crowd.rates import BlockSums
from deepdecs_ros.worlds.crowd.site import Site
from deepdecs_ros.worlds.crowd.verdict import judge_site

_CONTROLLER = "controller"
_UNLIKE_FACTOR = 1.5


def validate_site(
    bundle: Bundle,
    site: Site,
    count: int,
    *,
    source: str,
    front: Mapping[int, Policy] | None = None,
    notes: Sequence[str] = (),
) -> tuple[SiteResults, Run]:
    """The results over `count` legs, and the bundle's own run. `front` has other policies, by their point."""
    legs, rules, front = site.legs(count), rule_drivers(site.world), front or {}
    with progress("validating", count * (1 + len(rules) + len(front))) as advance:

        def run_of(driver: Driver) -> Run:
            return Run(site, legs, drive(site, legs, driver, advance))

        run = run_of(bundle_driver(bundle, np.random.default_rng(site.seed)))
        of_rules = {key: run_of(driver).block_sums() for key, driver in rules.items()}
        of_front = {
            point: run_of(bundle_driver(bundle, np.random.default_rng(site.seed), policy)).block_sums()
            for point, policy in front.items()
        }
    sums, verdict = run.block_sums(), judge_site(bundle, run.tally())
    caveats = [*notes, *_crowding_notes(bundle, run), *verdict.caveats]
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


def _crowding_notes(bundle: Bundle, run: Run) -> list[str]:
    """The commonest reason why a prediction fails on another day."""
    here, measured = float(run.looks.people.mean()), bundle.crowding.mean if bundle.crowding else None
    if measured is None or max(here, measured) <= _UNLIKE_FACTOR * min(here, measured):
        return []
    return [
        f"this crowd is {'busier' if here > measured else 'quieter'} than the one that the prediction is for: "
        f"a look sees {here:.2g} people on average, against {measured:.2g}"
    ]


def _outcome(name: str, setting: float, sums: BlockSums) -> Outcome:
    return Outcome(name, setting, sums.contact, sums.standing_contact, sums.giving_up, sums.extra_time)
