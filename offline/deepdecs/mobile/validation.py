"""Validating a bundle in bulk: its rates beside the ungated robot's and the baselines', and its worst contacts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from deepdecs.feedback import progress
from deepdecs.io.tables import csv_text
from deepdecs.mobile.baselines import Rule
from deepdecs.mobile.comparison import compare, rates_of, standing_of, world_for
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.results import REPORTED, Baseline, Measured, Moment, Period, Places, Replay, SiteResults, Standing
from deepdecs.mobile.rollouts import WATCHING_SECONDS, Choice, RolloutPolicy, Run, View, drive, ungated
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.tracks import HOUR_SECONDS, Tracks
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
    front: Mapping[int, RolloutPolicy] | None = None,
    notes: Sequence[str] = (),
    training: Site | None = None,
    cores: Cores = Cores(1),
) -> tuple[SiteResults, str]:
    """The results over `count` legs, and the text of drives.csv. `front` has other policies, by their point.

    The rules are tuned on `training`. Without it they are tuned on `site` itself, which favours them.
    """
    legs, policy = site.legs(count), bundle_policy(bundle)
    with progress("validating", count) as advance:
        run = drive(site, legs, policy, cores=cores, advance=advance)
    ungated_run, sums = drive(site, legs, ungated), run.block_sums()
    baseline = rates_of(ungated_run.block_sums())

    beside = compare(bundle, run, baseline, front or {}, training, cores)
    best, by_rule = _on_all_legs(*beside.rules[0], run, ungated_run, cores)
    # The verdict names each rule that is not beaten, and a sample may be too small to beat it.
    is_whole = beside.sampled_legs == count
    others = [
        one if is_whole or one.standing is Standing.WORSE else _on_all_legs(rule, one, run, ungated_run, cores)[0]
        for rule, one in beside.rules[1:]
    ]

    edges = np.arange(math.ceil(legs.speeds(site.world).max() / _IMPACT_BAND - 1e-6) + 1) * _IMPACT_BAND
    measured = functools.partial(_measured, blocks=legs.blocks, edges=edges, confidence=bundle.confidence)
    verdict = judge_site(bundle, Tally(count, blocks={name: one.tolist() for name, one in sums.measured.items()}))
    caveats = [*notes, *crowding_notes(bundle, run.people_tracked), *verdict.caveats]
    results = SiteResults(
        source=source,
        verdict=dataclasses.replace(verdict, caveats=caveats),
        leg_metres=float(ungated_run.outcomes.metres.mean()),
        leg_seconds=float(ungated_run.outcomes.seconds.mean()),
        picked=measured(run.outcomes),
        never_waiting=measured(ungated_run.outcomes),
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
        hours=by_hour(run, ungated_run),
        hours_are_of_the_day=site.tracks.watch.midnights is not None,
        days=by_day(run, ungated_run),
        replays=worst_replays(run, policy),
        sudden_share=sudden_share(run),
    )
    return results, _drives_csv(run, {"never_waiting": ungated_run.outcomes, "best_rule": by_rule})


def _on_all_legs(
    rule: Rule, sampled: Baseline, run: Run, ungated_run: Run, cores: Cores
) -> tuple[Baseline, LegOutcomes]:
    """The baseline with its standing on all the legs of the controller's `run`, and its outcomes there."""
    with progress(f"driving by the {rule.name} rule", run.legs.count) as advance:
        outcomes = _drive_by_rule(rule, ungated_run, cores, advance)
    curve = [rates_of(ungated_run.block_sums()), *(point.rates for point in sampled.curve)]
    standing = standing_of(outcomes.block_sums(run.legs.blocks), run.block_sums(), curve)
    return dataclasses.replace(sampled, standing=standing), outcomes


def _drive_by_rule(rule: Rule, ungated_run: Run, cores: Cores, advance: Callable[[int], None]) -> LegOutcomes:
    """With nobody on the site and no walls, a rule drives as the ungated robot does. Only the other legs are driven."""
    site, legs, period = ungated_run.site, ungated_run.legs, ungated_run.site.world.frame_seconds
    start, end = (legs.ready - 1) * period - WATCHING_SECONDS, (legs.ready + 1) * period + ungated_run.outcomes.seconds
    arrived, gone = np.searchsorted(np.sort(site.tracks.first), end), np.searchsorted(np.sort(site.tracks.last), start)
    busy = np.flatnonzero((arrived > gone) | bool(site.world.walls))
    outcomes = LegOutcomes(*(field.copy() for field in ungated_run.outcomes))
    advance(legs.count - len(busy))
    if len(busy):
        site = dataclasses.replace(site, world=world_for(rule))
        run = drive(site, legs.only(busy), rule, free_space=False, cores=cores, advance=advance)
        for field, driven in zip(outcomes, run.outcomes, strict=True):
            field[busy] = driven
    return outcomes


def _measured(outcomes: LegOutcomes, *, blocks: Array, edges: Array, confidence: float) -> Measured:
    sums = outcomes.block_sums(blocks)
    intervals = {quantity: observed_interval(quantity, sums, confidence) for quantity in REPORTED}
    # A band holds its upper edge, as "over 0.1 m/s" has it.
    bands = np.clip(np.searchsorted(edges.round(6), outcomes.impact[outcomes.touched]) - 1, 0, len(edges) - 2)
    return Measured(rates_of(sums), intervals, np.bincount(bands, minlength=len(edges) - 1).tolist())


def _contacts(outcomes: LegOutcomes) -> list[list[float]]:
    """Those at fault come first, so that they are the last to be left out."""
    touched = np.flatnonzero(outcomes.touched)
    kept = touched[np.argsort(outcomes.impact[touched] <= AT_FAULT_SPEED, kind="stable")][:_MAX_CONTACTS]
    places = outcomes.contact_place[kept]
    return list(np.column_stack([places.real.round(2), places.imag.round(2), outcomes.impact[kept]]).tolist())


def _drives_csv(run: Run, others: Mapping[str, LegOutcomes]) -> str:
    """A row for each leg. The other policies' columns begin with their names."""
    legs, own = run.legs, run.outcomes
    ready = legs.ready * run.site.world.frame_seconds
    ends, _, _ = legs.paths(run.site.world).at(own.metres)
    columns = {"leg": np.arange(legs.count), "ready": ready, "start": ready, "end": ready + own.seconds}
    columns |= {"from_x": legs.origins.real, "from_y": legs.origins.imag, "to_x": ends.real, "to_y": ends.imag}
    columns |= {"contact": own.impact > AT_FAULT_SPEED, "given_up": own.given_up}
    for prefix, one in {"": own, **{f"{name}_": one for name, one in others.items()}}.items():
        # Rounded up, an impact stays on its side of each threshold.
        of_policy = {"any_contact": one.touched, "impact": np.ceil(1000 * one.impact) / 1000, "seconds": one.seconds}
        of_policy |= {"metres": one.metres, "stops": one.stops.astype(int), "avoidable": one.avoidable}
        columns |= {prefix + name: values for name, values in of_policy.items()}
    rounded = (values.round(3) if values.dtype.kind == "f" else values.astype(int) for values in columns.values())
    return csv_text(list(columns), zip(*(values.tolist() for values in rounded), strict=True))


_HOURS_IN_A_DAY = 24


def by_hour(picked: Run, ungated: Run) -> list[Period]:
    """Of the day if the recording tells the time of day, and else from the start of each day's recording."""
    watch, times = picked.site.tracks.watch, _ready_times(picked)
    periods = watch.period_of(times)
    if watch.midnights is None:
        first_period_of_the_day = np.searchsorted(watch.days, watch.days[periods])
        numbers = np.maximum(times - watch.periods[first_period_of_the_day, 0], 0) // HOUR_SECONDS
    else:
        numbers = (times - watch.midnights[periods]) // HOUR_SECONDS % _HOURS_IN_A_DAY
    return [_period(f"{hour:.0f}", numbers == hour, picked, ungated) for hour in np.unique(numbers)]


def by_day(picked: Run, ungated: Run) -> list[Period]:
    watch = picked.site.tracks.watch
    numbers = watch.days[watch.period_of(_ready_times(picked))]
    return [_period(watch.day_names[day], numbers == day, picked, ungated) for day in np.unique(numbers)]


def _ready_times(run: Run) -> Array:
    return np.asarray(run.legs.ready * run.site.world.frame_seconds)


def _period(name: str, legs: Array, *runs: Run) -> Period:
    return Period(name, int(legs.sum()), *(int((run.outcomes.impact[legs] > AT_FAULT_SPEED).sum()) for run in runs))


#: A noisy sensor errs anew on the second drive, so not every contact comes again.
_DRIVEN_AGAIN, _SHOWN = 20, 4
_SECONDS_BEFORE, _METRES_AROUND = 4.0, 7.0


def sudden_share(run: Run) -> float:
    """Of the legs with a contact at fault: those with none that was avoidable."""
    at_fault = np.count_nonzero(run.outcomes.impact > AT_FAULT_SPEED)
    return 1 - int(run.outcomes.avoidable.sum()) / at_fault if at_fault else 0.0


def worst_replays(run: Run, policy: RolloutPolicy) -> list[Replay]:
    """The hardest first, and each with another person, since legs share people.

    The very hardest are mostly with people who appear just ahead. One of those tells all that there is to tell.
    """
    order = np.argsort(-run.contacts.impacts, kind="stable")
    order = order[run.contacts.impacts[order] > AT_FAULT_SPEED]
    sudden = ~run.contacts.avoidable[order]
    hardest = np.unique(run.contacts.legs[np.concatenate([order[kind][:_DRIVEN_AGAIN] for kind in (sudden, ~sudden)])])
    if not len(hardest):
        return []
    looks: list[tuple[View, Array]] = []

    def recorded(view: View) -> Choice:
        choice = policy(view)
        looks.append((view, choice.shares))
        return choice

    again = drive(run.site, run.legs.only(hardest), recorded)
    contacts, sudden = again.contacts, ~again.contacts.avoidable
    is_shown = ~sudden | (contacts.impacts == contacts.impacts[sudden].max(initial=0))
    replays: dict[int, Replay] = {}
    for contact in np.argsort(-contacts.impacts, kind="stable"):
        leg, person, time, impact, *_ = (field[contact].item() for field in contacts)
        if is_shown[contact] and impact > AT_FAULT_SPEED and person not in replays and len(replays) < _SHOWN:
            replays[person] = Replay(int(hardest[leg]), time, impact, _moments(looks, leg, person, time))
    return list(replays.values())


def _moments(looks: list[tuple[View, Array]], leg: int, person: int, until: float) -> list[Moment]:
    moments = []
    for view, shares in looks:
        for scene in np.flatnonzero(
            (view.legs == leg) & (until - _SECONDS_BEFORE <= view.times) & (view.times <= until)
        ):
            robot, is_here = view.arcs.origins[scene], view.present.scenes == scene
            is_victim = view.timetable.people[view.present.rows] == person
            victim = _near(view.present.positions[is_here & is_victim], robot, np.inf)
            moment = Moment(
                float(view.times[scene]),
                np.round([robot.real, robot.imag, np.angle(view.arcs.directions[scene])], 3).tolist(),
                round(float(view.velocity_state.speeds[scene]), 3),
                float(shares[scene]),
                _near(view.people.positions[view.people.scenes == scene], robot, _METRES_AROUND),
                _near(view.present.positions[is_here & ~is_victim], robot, _METRES_AROUND),
                victim[0] if victim else None,
            )
            moments.append(moment)
    return moments


def _near(points: Array, centre: complex, metres: float) -> Places:
    return as_rows(points[np.abs(points - centre) < metres])


_UNLIKE_FACTOR = 1.5
_MAX_PATHS, _POINTS_PER_PATH = 150, 30


def crowding_notes(bundle: Bundle, here: float) -> list[str]:
    """The commonest reason why a prediction fails on another day. `here` is how many people a look sees."""
    measured = bundle.crowding.mean if bundle.crowding else None
    if measured is None or max(here, measured) <= _UNLIKE_FACTOR * min(here, measured):
        return []
    return [
        f"this crowd is {'busier' if here > measured else 'quieter'} than the one that the prediction is for: "
        f"a look sees {here:.2g} people on average, against {measured:.2g}"
    ]


def some_paths(tracks: Tracks) -> list[list[list[float]]]:
    paths = [tracks.path(person)[1] for person in _evenly(np.arange(tracks.count), _MAX_PATHS)]
    return [as_rows(_evenly(path, _POINTS_PER_PATH)) for path in paths]


def _evenly(values: Array, most: int) -> Array:
    places = np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)
    return np.asarray(values[np.unique(places)])


def as_rows(points: Array) -> list[list[float]]:
    return list(np.column_stack([points.real, points.imag]).round(2).tolist())
