"""The nodes on robots that the bulk engine does not move: the simulation node's, and ir-sim's."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.datasets import crowd_csv
from benchmarks.workbench import ROOT, Figure, command
from deepdecs.mobile.simulation import simulate_legs
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.robot.runner import LegRunner
from deepdecs_ros.sim.site import Site, fresh_site
from deepdecs_ros.sim.site_verdict import block_sums_of
from deepdecs_ros.workers import Cores
from examples.ir_sim.trips import COLUMNS, gated, summary, ungated

REFERENCE_ROBOT = Changes(latency=0.2, acceleration=0.5, deceleration=1.0, field_of_view=270.0, occlusion=True)
_INIT_OPTIONS = (
    "--speed 1 --radius 0.3 --agent-radius 0.3 --leg 4 "
    "--latency 0.2 --acceleration 0.5 --deceleration 1 --field-of-view 270 --occlusion"
)
#: The example's planner was developed on lower seeds, and on some from 1000.
_FIRST_SEED = 100
_IDEAL_BUNDLE = ROOT / "test" / "format2" / "out" / "controller.bundle"


def the_check_can_fail(folder: Path, legs: int = 100) -> Iterator[Figure]:
    site = fresh_site(Bundle.load(_IDEAL_BUNDLE), 0)
    verdict, _ = simulate_legs(_IDEAL_BUNDLE, site, legs, REFERENCE_ROBOT, Cores())
    rows = "; ".join(f"{row.name} {row.observed:.1%} for {row.predicted:.1%}" for row in verdict.comparisons)
    yield Figure(
        f"an ideal bundle on a robot that brakes, {legs} legs", rows, "rejected", verdict.conclusion == "disagrees"
    )


def with_eths_bundle(folder: Path) -> Iterator[Figure]:
    command("init", folder / "eth", "--tracks", crowd_csv("eth.csv"), *_INIT_OPTIONS.split())
    command("run", folder / "eth" / "study.yaml", "--out", folder / "out")
    yield from people_who_react(folder / "out" / "controller.bundle")
    yield from corridor_in_ir_sim(folder / "out" / "controller.bundle")


def people_who_react(path: Path, legs: int = 60) -> Iterator[Figure]:
    world = Bundle.load(path).world
    assert world
    site = Site.of_whole(world, read_clean_tracks(crowd_csv("eth.csv")), [0])
    for people, changes in (("heedless people", Changes()), ("people who react", Changes(people_react=True))):
        never_waiting = LegRunner(site.world, site.tracks, site.legs(legs), site.seed, changes).ungated()
        yield Figure(f"{people}, never waiting, {legs} legs", _described(never_waiting.block_sums()))
        verdict, _ = simulate_legs(path, site, legs, changes, Cores())
        yield Figure(f"{people}, behind the gate, {legs} legs", _described(block_sums_of(verdict.tally)))


def _described(sums: BlockSums) -> str:
    counts = f"at fault {sums.at_fault.sum():.0f}, hard {sums.hard.sum():.0f}, any {sums.any_contact.sum():.0f}"
    return f"{counts}, extra time {sums.extra_time.value:.1%}"


def corridor_in_ir_sim(path: Path, trips: int = 100) -> Iterator[Figure]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + trips)
    without, behind = (dict(zip(COLUMNS, summary(list(run(path, seeds))), strict=True)) for run in (ungated, gated))
    is_met = int(behind["arrived"]) >= 0.98 * trips and behind["hard"] == "0"
    yield Figure("ir-sim, with no gate", _listed(without))
    yield Figure("ir-sim, behind the gate", _listed(behind), "98 % arrive, no hard contact", is_met)


def _listed(figures: dict[str, str]) -> str:
    return ", ".join(f"{name} {value}" for name, value in figures.items())


BENCHMARKS = (the_check_can_fail, with_eths_bundle)
