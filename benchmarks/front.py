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

from benchmarks.braking import NOISY, REFERENCE, SIZES
from benchmarks.datasets import crowd_csv
from benchmarks.workbench import ROOT, Figure, command
from deepdecs import Front, Pipeline
from deepdecs.api.studies import load_study
from deepdecs.mobile.baselines import RULES
from deepdecs.mobile.comparison import LegSample, sums_of
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.policies import bundle_policy, by_tables, by_true_class, perceive
from deepdecs.mobile.report.content import verifiers_bought
from deepdecs.mobile.rollouts import Choice, RolloutPolicy, View, ungated
from deepdecs.mobile.study import MobileStudy
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS, shares_of
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site_verdict import observed_interval

CASES = {
    "demo": None,
    **{name: (f"{name}.csv", REFERENCE) for name in ("eth", "forum")},
    **{f"{name}_noisy": (f"{name}.csv", REFERENCE + NOISY) for name in ("eth", "forum")},
}
SAMPLE, POINTS, PRICES = 2000, 6, (0.3, 0.08, 0.04, 0.01)


def driven_fronts(folder: Path) -> Iterator[Figure]:
    for name in os.environ.get("FRONT_CASES", ",".join(CASES)).split(","):
        study = ROOT / "config" / "braking" / "study.yaml"
        if case := CASES[name]:
            command("init", folder / name, "--tracks", crowd_csv(case[0]), *SIZES, *case[1].split())
            study = folder / name / "study.yaml"
        Pipeline(study, folder / name / "out").select()
        yield from (one._replace(work=f"{name}: {one.work}") for one in judged(study, folder / name / "out"))


def judged(path: Path, out: Path) -> Iterator[Figure]:
    study, bundle = load_study(path), Bundle.load(out / "controller.bundle")
    assert isinstance(study, MobileStudy) and study.simulation
    site = Crowd(study.crowd, study.world, study.seed).site("validation")
    sample = LegSample.of(site, site.legs(study.simulation.validation_legs), SAMPLE)
    setups = json.loads((out / "setups.json").read_text(encoding="utf-8"))["setups"]
    front, perceiver = (
        Front.unpack(setups[bundle.provenance["setup"]]["front"]),
        PrimitivePerceiver.of(bundle.perceiver()),
    )

    def driven(policy: RolloutPolicy) -> BlockSums:
        return sample.block_sums(sample.drive(policy))

    free = driven(ungated)

    def spelt(sums: BlockSums) -> str:
        at_fault, avoidable, every = (sums.rate(one).value for one in ("at_fault", "avoidable", "any_contact"))
        shares = f"{at_fault / free.rate('at_fault').value:.3f}, {avoidable / free.rate('at_fault').value:.3f}"
        return f"{shares}, {every / free.rate('any_contact').value:.2f} at {sums.extra_time.value:.1%}"

    yield Figure("the verifiers", verifiers_bought(setups))
    yield Figure("ungated: legs at fault", f"{free.rate('at_fault').value:.2%}")
    yield Figure("points on the front", str(len(front)), "10", len(front) >= 10)
    for point in np.unique(np.linspace(0, len(front) - 1, POINTS).round().astype(int)):
        table = _table(front.controllers[point], len(bundle.counts))
        sums, (at_fault, time) = driven(by_tables(perceiver, table[None])), front.values[point]
        seen, (low, high) = sums.rate("at_fault").value, observed_interval("at_fault", sums, bundle.confidence)
        holds = abs(sums.extra_time.value - time) <= time / 4 and min(seen / 1.5, low) <= at_fault <= max(
            1.5 * seen, high
        )
        measured = f"{spelt(sums)}; {seen:.2%} of legs, against the model's {at_fault:.2%} at {time:.1%}"
        yield Figure(
            f"point {point + 1}", measured, "time within a quarter, contacts within 1.5 or the interval", holds
        )
    for price in PRICES:
        yield Figure(f"the price sweep at {price:g}", spelt(driven(_Sweep(perceiver, price))))
    yield Figure("acting on the true class", spelt(driven(by_true_class)))

    picked = driven(bundle_policy(bundle))
    predicted = f"{bundle.predictions['at_fault'].value:.2%} at {bundle.predictions['extra_time'].value:.1%}"
    measured = f"{spelt(picked)}; {picked.rate('at_fault').value:.2%} of legs, against the predicted {predicted}"
    yield Figure(f"the pick, point {bundle.provenance['point']}", measured)
    rule = next(kind for kind in RULES if kind.name == "yield")
    curve = [sums_of(rule(site.world, setting), sample) for setting in rule.settings(site.world)]
    times, avoidable = np.array(sorted((one.extra_time.value, one.rate("avoidable").value) for one in curve)).T
    share = picked.rate("avoidable").value / np.interp(picked.extra_time.value, times, avoidable)
    yield Figure("avoidable contacts, over the yield rule's at the pick's time", f"{share:.2f}")


def _table(controller: dict[str, float], outcomes: int) -> Array:
    """Of the shipped model."""
    names = [[f"when_{name}_speed{level}Verif" for name in ("go", "slow", "stop")] for level in range(2)]
    return np.array([[[controller[f"{one}{v}"] for v in range(outcomes)] for one in row] for row in names], dtype=int)


@dataclasses.dataclass
class _Sweep:
    """Always takes the cheapest primitive at one price of time, with no table."""

    perceiver: PrimitivePerceiver
    price: float

    def __call__(self, view: View) -> Choice:
        costs = perceive(self.perceiver, view).risks + self.price * DELAYS
        return Choice(shares_of(view.world)[FIRST_ACTIONS[costs.argmin(axis=1)]])


BENCHMARKS = [driven_fronts]

if __name__ == "__main__":
    for figure in judged(*map(Path, sys.argv[1:])):
        print(f"| {figure.work} | {figure.measured} |{'' if figure.met else ' missed'}", flush=True)
