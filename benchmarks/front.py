"""The mobile robot's front as driven on held-out people, beside its predictions, the price sweep and the yield rule.

FRONT_CASES=demo,eth runs only those cases. `python -m benchmarks.front STUDY OUT` judges a study that has been run.
"""

import dataclasses
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from benchmarks.braking import NOISY, REFERENCE, SIZES
from benchmarks.datasets import crowd_csv
from benchmarks.workbench import ROOT, Figure, changed_study, command
from deepdecs import Pipeline
from deepdecs.api.studies import load_study
from deepdecs.mobile.baselines import Yielding
from deepdecs.mobile.comparison import LegSample, rates_of, sums_of
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.policies import bundle_policy, by_true_class, perceive
from deepdecs.mobile.report.content import verifiers_bought
from deepdecs.mobile.results import Rates, SiteResults
from deepdecs.mobile.rollouts import Choice, RolloutPolicy, View, ungated
from deepdecs.mobile.study import MobileStudy
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS, shares_of
from deepdecs_ros.sim.rates import BlockSums

DEMO = ROOT / "config" / "braking" / "study.yaml"
CASES = [f"{site}{sensor}" for sensor in ("", "_noisy") for site in ("demo", "eth", "forum")]
SAMPLE, POINTS, PRICES = 4000, 6, (1.0, 0.3, 0.1, 0.04, 0.015, 0.004)
TIGHTER = 0.005


def driven_fronts(folder: Path) -> Iterator[Figure]:
    for name in os.environ.get("FRONT_CASES", ",".join(CASES)).split(","):
        site, _, is_noisy = name.partition("_")
        people = ["--example", "braking"] if site == "demo" else ["--tracks", crowd_csv(f"{site}.csv")]
        command("init", folder / name, *people, *SIZES, *(REFERENCE + NOISY * bool(is_noisy)).split())
        figures = judged(folder / name / "study.yaml", folder / name / "out", whole_front=not is_noisy)
        yield from (one._replace(work=f"{name}: {one.work}") for one in figures)


def tighter_requirement(folder: Path) -> Iterator[Figure]:
    """The demo's pick under a limit on contacts at fault, validated in bulk."""
    requirements = yaml.safe_load(DEMO.read_text(encoding="utf-8"))["requirements"]
    requirements["constraints"].append(f'R{{"at_fault"}}<={TIGHTER} [F "done"]')
    pipeline = Pipeline(changed_study(DEMO, folder, requirements=requirements), folder / "out")
    predicted, results = pipeline.select().predictions["at_fault"], pipeline.validate(legs=40_000)
    assert isinstance(results, SiteResults)
    seen, (low, high) = results.picked.rates["at_fault"], results.picked.intervals["at_fault"]
    measured = f"predicted {predicted.value:.2%}; validated {seen:.2%} ({low:.2%} to {high:.2%})"
    measured += f" at {results.picked.rates['extra_time']:.1%}"
    yield Figure(f"the demo with at_fault <= {TIGHTER}", measured, "agrees", results.verdict.agrees and seen <= TIGHTER)


def judged(path: Path, out: Path, *, whole_front: bool = True) -> Iterator[Figure]:
    """Cells are contacts at fault, avoidable and of any kind, over the ungated robot's, and then extra time."""
    study, pipeline = load_study(path), Pipeline(path, out)
    assert isinstance(study, MobileStudy) and study.simulation
    front, bundle = pipeline.synthesise(), pipeline.select()
    site = Crowd(study.crowd, study.world, study.seed).site("validation")
    sample = LegSample.of(site, site.legs(2 * study.simulation.validation_legs), SAMPLE)

    def driven(policy: RolloutPolicy) -> Rates:
        return rates_of(sample.block_sums(sample.drive(policy)))

    def spelt(rates: Rates) -> str:
        shares = f"{rates['at_fault'] / free['at_fault']:.3f}, {rates['avoidable'] / free['at_fault']:.3f}"
        return f"{shares}, {rates['any_contact'] / free['any_contact']:.2f} at {rates['extra_time']:.1%}"

    sums = sample.block_sums(sample.drive(bundle_policy(bundle)))
    free, picked = driven(ungated), rates_of(sums)
    curve = [rates_of(sums_of(Yielding(site.world, setting), sample)) for setting in Yielding.settings(site.world)]
    yield Figure("the verifiers", verifiers_bought(json.loads((out / "setups.json").read_bytes())["setups"]))
    yield Figure("ungated: legs at fault", f"{free['at_fault']:.2%}")
    yield Figure("points on the front", str(len(front)), "10", len(front) >= 10)
    yield Figure(f"the pick, point {bundle.provenance['point']}", spelt(picked))
    yield Figure("its avoidable contacts, over the yield rule's", f"{_over(picked, [free, *curve], 'avoidable'):.2f}")
    yield _prediction("its prediction", bundle, sums)
    if not whole_front:
        return

    sweep = [driven(_Sweep(PrimitivePerceiver.of(bundle.perceiver()), price)) for price in PRICES]
    for price, rates in zip(PRICES, sweep, strict=True):
        yield Figure(f"the price sweep at {price:g}", spelt(rates))
    yield Figure("acting on the true class", spelt(driven(by_true_class)))
    for point in np.unique(np.linspace(1, len(front), POINTS).round().astype(int)).tolist():
        own, (at_fault, time) = pipeline.select(point=point), front.values[point - 1]
        sums = sample.block_sums(sample.drive(bundle_policy(own)))
        beside = f"{_over(rates_of(sums), [free, *sweep], 'at_fault'):.2f} of the sweep's contacts at fault"
        yield Figure(f"point {point}", f"{spelt(rates_of(sums))}: {beside}; on the front {at_fault:.2%} at {time:.1%}")
        yield _prediction(f"point {point}'s prediction", own, sums)
    pipeline.select()


def _over(rates: Rates, curve: list[Rates], quantity: str) -> float:
    """Its contacts over those of the curve in the same extra time."""
    times, values = np.array(sorted((one["extra_time"], one[quantity]) for one in curve)).T
    return float(rates[quantity] / np.interp(rates["extra_time"], times, values))


def _prediction(work: str, bundle: Bundle, sums: BlockSums) -> Figure:
    at_fault, time = bundle.predictions["at_fault"], bundle.predictions["extra_time"]
    seen, seen_time = sums.rate("at_fault").value, sums.extra_time.value
    holds = min(at_fault.value / 1.5, at_fault.low) <= seen <= max(1.5 * at_fault.value, at_fault.high)
    measured = f"{at_fault.value:.2%} at {time.value:.1%} ({time.low:.1%} to {time.high:.1%})"
    measured += f"; driven {seen:.2%} at {seen_time:.1%}"
    limit = "time within a quarter, contacts within 1.5 or the interval"
    return Figure(work, measured, limit, holds and abs(seen_time / time.value - 1) <= 0.25)


@dataclasses.dataclass
class _Sweep:
    """Always takes the cheapest primitive at one price of time, with no table."""

    perceiver: PrimitivePerceiver
    price: float

    def __call__(self, view: View) -> Choice:
        costs = perceive(self.perceiver, view).risks + self.price * DELAYS
        return Choice(shares_of(view.world)[FIRST_ACTIONS[costs.argmin(axis=1)]])


BENCHMARKS = [driven_fronts, tighter_requirement]

if __name__ == "__main__":
    for figure in judged(*map(Path, sys.argv[1:])):
        print(f"| {figure.work} | {figure.measured} |{'' if figure.met else ' missed'}", flush=True)
