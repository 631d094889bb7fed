"""Whether a crowd bundle's intervals hold, with blocks of time as the independent unit.

The demo's controller drives through one long made-up crowd, and what happens there is the truth. Each test part is a
few of that crowd's blocks, drawn with replacement.
"""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import ROOT, Figure, ideal_results
from deepdecs.mobile.ideal.counting import count_runs
from deepdecs.mobile.model_error import allowing_for_the_model
from deepdecs.pipeline.modelling import measured_model_of
from deepdecs.quantify.evidence import Evidence
from deepdecs.quantify.looks import MAX_GROUPS
from deepdecs.study.loader import load_study
from deepdecs.study.schema import Study
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.perception.sets import SetPerceiver
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd

_PARTS = 100
_LEGS_PER_BLOCK = 500
#: A test part's blocks and the seconds of each, as recordings of about 16 minutes, 2 hours and 12 hours give them.
_LENGTHS = {6: 40, 16: 110, 40: 270}
_ARRIVALS = {"sparse": 3, "dense": 25}  # people a minute
_SEED = 3


def _long_run(study: Study, bundle: Bundle, arrivals: int, seconds: int) -> tuple[Evidence, BlockSums]:
    """The counts on as many blocks as are kept apart, and what was seen in each."""
    assert bundle.world
    # Telling people apart is slow, and has no bearing on the statistics.
    world = dataclasses.replace(bundle.world, sensor=dataclasses.replace(bundle.world.sensor, ids=True))
    seed, cuts = [_SEED, arrivals, seconds], seconds * np.arange(MAX_GROUPS + 1.0)
    tracks = make_crowd(CrowdSettings(duration=cuts[-1], arrivals=arrivals), world.agent_radius, seed)
    site = Site(world, tracks, Area.of(tracks), np.column_stack([cuts[:-1], cuts[1:]]), seed)
    driver = drivers.controller(SetPerceiver.of(bundle.perceiver()), bundle.policy, world, np.random.default_rng(seed))
    legs = site.legs(MAX_GROUPS * _LEGS_PER_BLOCK)
    run = IdealRun(site, legs, drive(site, legs, driver))
    return count_runs(study, [run], bundle.policy.verifiers), run.block_sums()


def _of_blocks(evidence: Evidence, blocks: Array) -> Evidence:
    tally = evidence.tally
    assert tally
    groups, entries = np.nonzero(blocks[:, None] == tally.groups)
    columns = {name: getattr(tally, name)[entries] for name in ("keys", "cells", "counts")}
    tally = dataclasses.replace(tally, group_count=len(blocks), groups=groups, **columns)
    samples = {
        name: dataclasses.replace(one, sums=one.by_group[blocks].sum(axis=0), by_group=one.by_group[blocks])
        for name, one in evidence.samples.items()
        if one.by_group is not None
    }
    return Evidence(tally.pooled(evidence.counts.shape), evidence.verifiers, samples, tally)


def crowd_coverage(folder: Path) -> Iterator[Figure]:
    study, results = load_study(ROOT / "config" / "crowd" / "study.yaml"), ideal_results()
    bundle = Bundle.load(results / "controller.bundle")
    model = measured_model_of(
        study, Evidence.unpack(json.loads((results / "evidence.json").read_text(encoding="utf-8")))
    )
    for density, arrivals in _ARRIVALS.items():
        for blocks, seconds in _LENGTHS.items():
            everything, sums = _long_run(study, bundle, arrivals, seconds)
            assert len(sums.legs) == MAX_GROUPS, "every block has legs"
            truth = {"contact": sums.contact.value, "extra_time": sums.extra_time.value}
            random = np.random.default_rng([_SEED, arrivals, blocks])
            found = []
            for part in random.integers(MAX_GROUPS, size=(_PARTS, blocks)):
                predictions = model.predict_on(_of_blocks(everything, part), bundle.provenance["parameters"], 0.95)
                widened, _ = allowing_for_the_model(sums.only(part), predictions)
                found.append(widened)
            for name, true in truth.items():
                low, high = np.array([(one[name].low, one[name].high) for one in found]).T / true
                covered = int(((low <= 1) & (high >= 1)).sum())
                measured = (
                    f"covered in {covered} of {_PARTS}; too low in {(high < 1).sum()}; "
                    f"median {np.median(low):.2f} to {np.median(high):.2f} times the true {true:.2g}"
                )
                # An exact method covers fewer than 91 of 100 only 3 % of the time.
                yield Figure(f"{density}, {blocks} blocks: {name}", measured, "95 %", covered >= 0.91 * _PARTS)


BENCHMARKS = (crowd_coverage,)
