"""Helpers for users' own launch tests."""

import json
from pathlib import Path

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.bundles import judge_bundle
from deepdecs_ros.sim.verdict import CANNOT_TELL, Tally, Verdict

__all__ = ["Bundle", "Tally", "Verdict", "assert_agrees", "judge_bundle"]


def assert_agrees(
    bundle: Path | str, verdict_file: Path | str, *, min_legs: int | None = None, allow_inconclusive: bool = False
) -> Verdict:
    """Fail unless the run that wrote `verdict_file` used this bundle, was long enough, and confirmed its prediction.

    `min_legs` is 1,000, or 0 for a sequential run, which chose its own length.
    With `allow_inconclusive`, a run that cannot tell passes too.
    """
    loaded = Bundle.load(bundle)
    if not Path(verdict_file).is_file():
        raise AssertionError(f"{verdict_file} does not exist: the simulation did not finish")
    verdict = Verdict.unpack(json.loads(Path(verdict_file).read_text(encoding="utf-8")))
    if verdict.bundle != loaded.id:
        raise AssertionError(f"the run used bundle {verdict.bundle}, and {bundle} is {loaded.id}")
    if min_legs is None:
        min_legs = 0 if verdict.draws else 1000
    if verdict.tally.legs < min_legs:
        raise AssertionError(f"the run drove {verdict.tally.legs} legs, fewer than {min_legs}")
    # Formats 1 and 2 did not always record that a run was too short, so the legs are judged again.
    for one in (verdict, verdict if verdict.draws else judge_bundle(loaded, verdict.tally)):
        if not (one.agrees or (allow_inconclusive and one.conclusion == CANNOT_TELL)):
            raise AssertionError(one.describe())
    return verdict
