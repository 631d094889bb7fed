"""Driving a braking robot's bundle over a site's legs, beside never waiting, the simple rules and its front.

The controller, never waiting and the best rule drive every leg. All else drives one weighted sample of them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from deepdecs.feedback import progress
from deepdecs.io.tables import csv_text
from deepdecs.mobile.braking import periods, rivals
from deepdecs.mobile.braking.comparisons import compare
from deepdecs.mobile.braking.drivers import bundle_driver
from deepdecs.mobile.braking.engine import WATCHING_SECONDS, Driver, never_waiting
from deepdecs.mobile.braking.replays import sudden_share, worst_replays
from deepdecs.mobile.braking.rules.base import Rule
from deepdecs.mobile.braking.runs import Run, batch_size, drive
from deepdecs.mobile.results import MEASURED, Measured, SiteResults
from deepdecs.mobile.scenery import crowding_notes, some_paths
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.mobile.world import AT_FAULT_SPEED
from deepdecs_ros.sim.rates import LegOutcomes
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import judge_site, observed_interval
from deepdecs_ros.sim.verdict import Tally
from deepdecs_ros.workers import Cores

_MAX_CONTACTS = 2000
_IMPACT_BAND = 0.1


def validate_site(
    bundle: Bundle,
    site: Site,
    count: int,
    *,
    source: str,
    front: Mapping[int, Policy] | None = None,
    notes: Sequence[str] = (),
    training: Site | None = None,
    cores: Cores = Cores(1),
) -> tuple[SiteResults, str]:
    """The results over `count` legs, and the text of drives.csv. `front` has other policies, by their point.

    The rules are tuned on `training`. Without it they are tuned on `site` itself, which favours them.
    """
    legs, driver = site.legs(count), bundle_driver(bundle)
    with progress("validating", count) as advance:
        run = drive(site, legs, driver, cores=cores, advance=advance)
    heedless, sums = drive(site, legs, never_waiting), run.block_sums()
    baseline = rivals.rates_of(heedless.block_sums())

    beside = compare(bundle, run, baseline, front or {}, training, cores)
    (best_rule, best), others = beside.rules[0], [one for _, one in beside.rules[1:]]
    with progress(f"driving by the {best.name} rule", count) as advance:
        by_rule = _drive_by_rule(best_rule, heedless, cores, advance)
    curve = [baseline, *(point.rates for point in best.curve)]
    best = dataclasses.replace(best, standing=rivals.standing(by_rule.block_sums(legs.blocks), sums, curve))

    edges = np.arange(math.ceil(legs.speeds(site.world).max() / _IMPACT_BAND - 1e-6) + 1) * _IMPACT_BAND
    measured = functools.partial(_measured, blocks=legs.blocks, edges=edges, confidence=bundle.confidence)
    verdict = judge_site(bundle, Tally(count, blocks={name: one.tolist() for name, one in sums.measured.items()}))
    caveats = [*notes, *crowding_notes(bundle, _people_followed(run, driver)), *verdict.caveats]
    results = SiteResults(
        source=source,
        verdict=dataclasses.replace(verdict, caveats=caveats),
        leg_metres=float(heedless.outcomes.metres.mean()),
        leg_seconds=float(heedless.outcomes.seconds.mean()),
        picked=measured(run.outcomes),
        never_waiting=measured(heedless.outcomes),
        best_rule=measured(by_rule),
        impact_edges=edges.round(6).tolist(),
        rivals=[best, *others],
        tuned_on="the training part" if training else "these very legs, which favours them",
        sampled_legs=beside.sampled_legs,
        sampled_pick=beside.picked,
        front=beside.front,
        changes=beside.changes,
        legs_for_changes=beside.legs_for_changes,
        area=list(site.area),
        paths=some_paths(site.tracks),
        contacts=_contacts(run.outcomes),
        hours=periods.hours(run, heedless),
        hours_are_of_the_day=site.tracks.watch.midnights is not None,
        days=periods.days(run, heedless),
        replays=worst_replays(run, driver),
        sudden_share=sudden_share(run),
    )
    return results, _drives_csv(run, {"never_waiting": heedless.outcomes, "best_rule": by_rule})


def _drive_by_rule(rule: Rule, heedless: Run, cores: Cores, advance: Callable[[int], None]) -> LegOutcomes:
    """With nobody on the site, a rule drives as never waiting does. So only the other legs are driven."""
    site, legs, period = heedless.site, heedless.legs, heedless.site.world.frame_seconds
    start, end = (legs.ready - 1) * period - WATCHING_SECONDS, (legs.ready + 1) * period + heedless.outcomes.seconds
    arrived, gone = np.searchsorted(np.sort(site.tracks.first), end), np.searchsorted(np.sort(site.tracks.last), start)
    busy, outcomes = np.flatnonzero(arrived > gone), LegOutcomes(*(field.copy() for field in heedless.outcomes))
    advance(legs.count - len(busy))
    if len(busy):
        site = dataclasses.replace(site, world=rivals.world_for(rule))
        run = drive(site, legs.only(busy), rule, cores=cores, advance=advance)
        for field, driven in zip(outcomes, run.outcomes, strict=True):
            field[busy] = driven
    return outcomes


def _measured(outcomes: LegOutcomes, *, blocks: Array, edges: Array, confidence: float) -> Measured:
    sums = outcomes.block_sums(blocks)
    intervals = {quantity: observed_interval(quantity, sums, confidence) for quantity in MEASURED}
    # A band holds its upper edge, as "over 0.1 m/s" has it.
    bands = np.clip(np.searchsorted(edges.round(6), outcomes.impact[outcomes.touched]) - 1, 0, len(edges) - 2)
    return Measured(rivals.rates_of(sums), intervals, np.bincount(bands, minlength=len(edges) - 1).tolist())


def _people_followed(run: Run, driver: Driver) -> float:
    """At a look, on average over the first legs."""
    first = run.legs.only(slice(batch_size(run.site) // 2))
    return float(drive(run.site, first, driver, keep_looks=True).looks["people"].mean())


def _contacts(outcomes: LegOutcomes) -> list[list[float]]:
    """Those at fault come first, so that they are the last to be left out."""
    touched = np.flatnonzero(outcomes.touched)
    kept = touched[np.argsort(outcomes.impact[touched] <= AT_FAULT_SPEED, kind="stable")][:_MAX_CONTACTS]
    places = outcomes.contact_place[kept]
    return list(np.column_stack([places.real.round(2), places.imag.round(2), outcomes.impact[kept]]).tolist())


def _drives_csv(run: Run, others: Mapping[str, LegOutcomes]) -> str:
    """A row for each leg. The other drivers' columns begin with their names."""
    legs, own = run.legs, run.outcomes
    ready = legs.ready * run.site.world.frame_seconds
    ends, _, _ = legs.courses(run.site.world).at(own.metres)
    columns = {"leg": np.arange(legs.count), "ready": ready, "start": ready, "end": ready + own.seconds}
    columns |= {"from_x": legs.origins.real, "from_y": legs.origins.imag, "to_x": ends.real, "to_y": ends.imag}
    columns |= {"contact": own.impact > AT_FAULT_SPEED, "given_up": own.given_up}
    for prefix, one in {"": own, **{f"{name}_": one for name, one in others.items()}}.items():
        # Rounded up, an impact stays on its side of each threshold.
        of_driver = {"any_contact": one.touched, "impact": np.ceil(1000 * one.impact) / 1000, "seconds": one.seconds}
        of_driver |= {"metres": one.metres, "stops": one.stops.astype(int)}
        columns |= {prefix + name: values for name, values in of_driver.items()}
    rounded = (values.round(3) if values.dtype.kind == "f" else values.astype(int) for values in columns.values())
    return csv_text(list(columns), zip(*(values.tolist() for values in rounded), strict=True))
