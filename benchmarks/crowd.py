"""A user's whole path on two recorded crowds: the controller, its prediction, and whether the verdict can fail.

The recordings are those of the Edinburgh Informatics Forum (Majecka, 2009) and of ETH (Pellegrini and others, 2009).
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import deepdecs
from benchmarks.workbench import Figure, changed_study, command, crowd_case
from deepdecs.mobile.plugin import CrowdWorld
from deepdecs.mobile.results import CONSTANT_VELOCITY, SiteResults
from deepdecs.pipeline.stages import Stages
from deepdecs.study.loader import load_study
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.sim.site_verdict import judge_site
from deepdecs_ros.sim.verdict import Comparison, Verdict
from deepdecs_ros.workers import Cores

ROBOT = {"speed": 1.0, "radius": 0.3, "agent_radius": 0.3, "leg": 4.0}
_SEEDS, _LEGS = range(20), 20_000


class Target(NamedTuple):
    contacts: float  # as a share of always-go's
    extra_time: float


_TARGETS = {"forum": Target(0.15, 0.05), "eth": Target(0.25, 0.35)}


def recorded_sites(folder: Path) -> Iterator[Figure]:
    for name, target in _TARGETS.items():
        site, tracks = folder / name, crowd_case(f"{name}.csv")
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in ROBOT.items()]
        costs = command("init", site, "--tracks", tracks, *flags), command("run", site / "study.yaml", "--out", site)
        seconds, megabytes = sum(cost.seconds for cost in costs), max(cost.megabytes for cost in costs)
        measured, is_met = f"{seconds:.0f} s, {megabytes:.0f} MB", seconds <= 600 and megabytes <= 2**31 / 1e6
        yield Figure(f"{name}: `init` and `run`", measured, "600 s, 2 GiB", is_met)

        results = SiteResults.unpack(json.loads((site / "validation.json").read_text(encoding="utf-8")))
        yield _recount(name, tracks, site / "drives.csv", target)
        yield _beside_constant_velocity(name, results, is_target=name == "forum")
        yield _front_values(name, site, results)
        yield Figure(
            f"{name}: the prediction", _spelt(results.verdict), "agrees; 2 ×; a quarter", _holds(results.verdict)
        )

    forum = folder / "forum"
    memoryless = changed_study(
        forum / "study.yaml", folder / "memoryless", data={}, network=str(forum / "network.keras")
    )
    for work, found in (
        ("forum: the same network, with no memory", deepdecs.Pipeline(memoryless, memoryless.parent).validate()),
        (
            "the forum's bundle on eth",
            deepdecs.validate_bundle(forum / "controller.bundle", tracks=crowd_case("eth.csv")),
        ),
    ):
        assert isinstance(found, SiteResults)
        yield Figure(work, _spelt(found.verdict), "rejected", not found.agrees)


def _recount(name: str, tracks: Path, drives: Path, target: Target) -> Figure:
    """By a script that shares no code with the project."""
    arguments = [crowd_case("recount.py"), tracks, drives, ROBOT["radius"] + ROBOT["agent_radius"], ROBOT["speed"]]
    lines = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True).stdout
    count = {key: float(value) for key, value in map(str.split, lines.splitlines())}
    share, extra_time = count["contact"] / count["always_go_contact"], count["seconds"] / count["always_go_seconds"] - 1
    slips = round(count["legs"] * (count["disputed"] + count["too_fast"] + count["jumped"]))
    return Figure(
        f"{name}: the pick, recounted over {count['legs']:,.0f} legs",
        f"{share:.3f} of always-go's {count['always_go_contact']:.2%} at {extra_time:.1%}; {slips} legs disputed",
        f"{target.contacts} at {target.extra_time:.0%}",
        share <= target.contacts and extra_time <= target.extra_time and not slips,
    )


def _beside_constant_velocity(name: str, results: SiteResults, *, is_target: bool) -> Figure:
    """For each of the rule's usual margins, the front's contacts for no more time, taking turns between two points."""
    always_go = results.rules[0].contact.value
    times, contacts = np.array(sorted((one.extra_time.value, one.contact.value) for one in results.front)).T
    cells, is_met = [], True
    for rule in results.rules:
        if rule.name == CONSTANT_VELOCITY and rule.setting in (0.0, 0.3, 0.6):
            ours = float(np.interp(rule.extra_time.value, times, np.minimum.accumulate(contacts)))
            cells.append(
                f"{ours / always_go:.3f} to {rule.contact.value / always_go:.3f} at {rule.extra_time.value:.1%}"
            )
            is_met &= ours <= rule.contact.value
    work, target = f"{name}: the front beside the constant-velocity rule", "no more contacts" if is_target else ""
    return Figure(work, "; ".join(cells), target, is_met or not is_target)


def _front_values(name: str, out: Path, results: SiteResults) -> Figure:
    """The test of the Markov model itself: these values come from other drivers' runs, on other parts."""
    front = deepdecs.Front.unpack(json.loads((out / "front.json").read_text(encoding="utf-8")))
    predicted = front.values[[int(one.setting) - 1 for one in results.front]]  # (points, 2)
    seen = np.array([(one.contact.value, one.extra_time.value) for one in results.front])
    usable = (np.isfinite(predicted) & (predicted > 0) & (seen > 0)).all(axis=1)
    contacts, times = np.percentile(predicted[usable] / seen[usable], [50, 0, 100], axis=0).T
    measured = "contacts {:.2f} ({:.2f} to {:.2f}); extra time {:.2f} ({:.2f} to {:.2f})".format(*contacts, *times)
    return Figure(f"{name}: the front's own values over those seen, at {usable.sum()} points", measured)


def _spelt(verdict: Verdict) -> str:
    contact, extra_time = (f"{row.predicted:.3%} predicted, {row.observed:.3%} seen" for row in verdict.comparisons)
    return f"{'agrees' if verdict.agrees else 'rejected'}; contacts {contact}; extra time {extra_time}"


def _is_near(contact: Comparison, extra_time: Comparison) -> tuple[bool, bool]:
    return (
        contact.observed / 2 <= contact.predicted <= 2 * contact.observed,
        abs(extra_time.predicted - extra_time.observed) <= extra_time.observed / 4,
    )


def _holds(verdict: Verdict) -> bool:
    return verdict.agrees and all(_is_near(*verdict.comparisons))


def seeds_and_splits(folder: Path) -> Iterator[Figure]:
    """Each seed splits the recording anew, and trains, synthesises and picks anew."""
    for name, target in _TARGETS.items():
        deepdecs.init(folder / name, tracks=crowd_case(f"{name}.csv"), **ROBOT)  # type: ignore[arg-type]
        verdicts, shares = zip(*(_one_seed(folder / name / "study.yaml", seed) for seed in _SEEDS), strict=True)
        contacts_near, times_near = np.sum([_is_near(*verdict.comparisons) for verdict in verdicts], axis=0)
        agreeing = sum(verdict.agrees for verdict in verdicts)
        measured = f"{agreeing} agree; {contacts_near} within 2 × in contacts; {times_near} within a quarter in time"
        yield Figure(f"{name}: the prediction, in {len(_SEEDS)} seeds", measured)
        times = [verdict.comparisons[1].observed for verdict in verdicts]
        on_target = sum((np.array(shares) <= target.contacts) & (np.array(times) <= target.extra_time))
        spans = [np.percentile(values, [50, 0, 100]) for values in (shares, times)]
        measured = "{:.3f} ({:.3f} to {:.3f}) at {:.1%} ({:.1%} to {:.1%})".format(*spans[0], *spans[1])
        yield Figure(f"{name}: the pick's median and range", f"{measured}; {on_target} on target")


def _one_seed(study: Path, seed: int) -> tuple[Verdict, float]:
    """The verdict, and the pick's contacts as a share of always-go's."""
    stages = Stages(load_study(study, seed=seed), study, study.parent / "out", Cores())
    assert isinstance(stages.world, CrowdWorld)
    bundle, site = stages.bundle(), stages.world.crowd.site("validation")
    legs = site.legs(_LEGS)
    picked, always_go = (
        IdealRun(site, legs, drive(site, legs, driver)).tally()
        for driver in (drivers.bundle_driver(bundle, np.random.default_rng(seed)), drivers.always_go)
    )
    return judge_site(bundle, picked), picked.collisions / always_go.collisions


BENCHMARKS = [recorded_sites, seeds_and_splits]
