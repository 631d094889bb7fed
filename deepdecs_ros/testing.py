"""Helpers for users' own launch tests."""

import dataclasses
import json
from pathlib import Path

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.bundles import judge_bundle
from deepdecs_ros.sim.verdict import Tally, Verdict


def assert_agrees(bundle: Path | str, verdict_file: Path | str, *, min_legs: int = 1000) -> Verdict:
    """Fail unless the run that wrote `verdict_file` used this bundle, was long enough, and agrees with it.

    A short run contradicts almost no prediction, hence `min_legs`. The verdict's `conclusion` says if it cannot tell.
    """
    loaded = Bundle.load(bundle)
    if not Path(verdict_file).is_file():
        raise AssertionError(f"{verdict_file} does not exist: the simulation did not finish")
    stored = json.loads(Path(verdict_file).read_text(encoding="utf-8"))
    if stored["bundle"] != loaded.id:
        raise AssertionError(f"the run used bundle {stored['bundle']}, and {bundle} is {loaded.id}")
    verdict = judge_bundle(loaded, Tally(**stored["tally"]))
    verdict = dataclasses.replace(verdict, unpredicted=stored.get("unpredicted", {}) | verdict.unpredicted)
    if verdict.tally.legs < min_legs:
        raise AssertionError(f"the run drove {verdict.tally.legs} legs, fewer than {min_legs}")
    if not verdict.agrees:
        raise AssertionError(verdict.describe())
    return verdict
