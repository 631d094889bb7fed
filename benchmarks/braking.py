"""A robot that brakes, judged from outside: `init`, `run`, and then a robot that shares no code with the project.

The recordings are those of the Edinburgh Informatics Forum (Majecka, 2009) and of ETH (Pellegrini and others, 2009).
It takes about two hours. BRAKING_CASES=eth,forum runs only those cases.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.datasets import crowd_csv
from benchmarks.workbench import Figure, black_box, command
from deepdecs.api.studies import load_study
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.study import MobileStudy
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.sim.csv_files import tracks_csv

#: These flags mean the same to `init` and to the outside robot.
REFERENCE = "--speed 1 --latency 0.2 --acceleration 0.5 --deceleration 1 --field-of-view 270 --occlusion"
TURTLEBOT = "--speed 0.31 --latency 0.3 --acceleration 0.9 --deceleration 0.9 --field-of-view 360 --occlusion"
NOISY = " --noise 0.05 --dropouts 0.1 --dropout-time 0.3"
SIZES = ["--radius", "0.3", "--agent-radius", "0.3", "--leg", "4"]


class Case(NamedTuple):
    recording: str
    flags: str
    legs: int
    #: The most of never waiting's contacts at fault and of any, and the most extra time.
    target: tuple[float, float, float] | None = None


CASES = {
    "forum": Case("forum.csv", REFERENCE, 6000, (0.15, 0.8, 0.04)),
    "eth": Case("eth.csv", REFERENCE, 500, (0.2, 0.9, 0.3)),
    "forum_noisy": Case("forum.csv", REFERENCE + NOISY, 6000),
    "eth_noisy": Case("eth.csv", REFERENCE + NOISY, 500),
    "eth_turtlebot": Case("eth.csv", TURTLEBOT, 300),
}


def from_outside(folder: Path) -> Iterator[Figure]:
    for name in os.environ.get("BRAKING_CASES", ",".join(CASES)).split(","):
        case, site = CASES[name], folder / name
        started = command("init", site, "--tracks", crowd_csv(case.recording), *SIZES, *case.flags.split())
        ran = command("run", site / "study.yaml", "--out", site / "out")
        seconds, megabytes = started.seconds + ran.seconds, max(started.megabytes, ran.megabytes)
        is_met = seconds <= 600 and megabytes <= 2**31 / 1e6
        yield Figure(f"{name}: `init` and `run`", f"{seconds:.0f} s, {megabytes:.0f} MB", "600 s, 2 GiB", is_met)
        yield from judged(name, case, site)
        if case.target:
            yield from everyday_scenes(name, site / "out" / "controller.bundle")


def judged(name: str, case: Case, site: Path) -> Iterator[Figure]:
    """The study in the folder `site` has been run."""
    bundle, held_out = site / "out" / "controller.bundle", write_held_out(site)
    found: dict[str, Any] = json.loads(
        black_box("outside_robot", bundle, held_out, f"--legs={case.legs}", *case.flags.split())
    )
    gated, never, extra_time = found["gated"], found["never_waiting"], found["extra_time"]

    shares = (gated["at_fault"] / never["at_fault"], gated["any_contact"] / never["any_contact"], extra_time)
    counts = [
        f"{round(case.legs * gated[one])} of {round(case.legs * never[one])}" for one in ("at_fault", "any_contact")
    ]
    yield Figure(
        f"{name}: at fault, any contact and extra time over {case.legs:,} legs",
        f"{shares[0]:.2f} ({counts[0]}), {shares[1]:.2f} ({counts[1]}), {extra_time:.1%}",
        "{}, {}, {:.0%}".format(*case.target) if case.target else "",
        not case.target or bool(np.less_equal(shares, case.target).all()),
    )
    at_fault, time = (Bundle.load(bundle).predictions[one] for one in ("at_fault", "extra_time"))
    yield Figure(
        f"{name}: at fault, predicted and seen",
        f"{at_fault.value:.3%} ({at_fault.low:.3%} to {at_fault.high:.3%}), {gated['at_fault']:.3%}",
        "a factor of 2",
        at_fault.value / 2 <= gated["at_fault"] <= 2 * at_fault.value,
    )
    yield Figure(
        f"{name}: extra time, predicted and seen",
        f"{time.value:.1%} ({time.low:.1%} to {time.high:.1%}), {extra_time:.1%}",
        "a quarter, or in the interval",
        abs(time.value - extra_time) <= extra_time / 4 or time.low <= extra_time <= time.high,
    )
    yield Figure(f"{name}: frames with no answer", str(found["unanswered_frames"]))


def everyday_scenes(name: str, bundle: Path) -> Iterator[Figure]:
    for noise in (0, 0.03):
        passed = black_box("scenes", bundle, *REFERENCE.split(), f"--noise={noise}")
        yield Figure(f"{name}: everyday scenes, with {noise} m of noise", passed, "all", passed.startswith("11 of 11"))


def write_held_out(site: Path) -> Path:
    """The validation part's people, with its blocks of time laid end to end, as one recording."""
    study = load_study(site / "study.yaml")
    assert isinstance(study, MobileStudy)
    crowd = Crowd(study.crowd, study.world, study.seed)
    part = crowd.parts["validation"]
    tracks, (starts, ends) = crowd.tracks.only(part.people), part.blocks.T
    block = np.minimum(np.searchsorted(ends, (tracks.first + tracks.last) / 2), len(ends) - 1)
    before = np.maximum(block - 1, 0)  # someone who is about between two blocks goes with the nearer
    middle = (tracks.first + tracks.last) / 2
    block = np.where(np.abs(middle - ends[before]) < starts[block] - middle, before, block)
    shifts = np.cumsum(ends - starts) - ends
    joined = Tracks.of(tracks.times + shifts[block][tracks.people], tracks.people, tracks.positions)
    (site / "held_out.csv").write_text(tracks_csv(joined), encoding="utf-8")
    return site / "held_out.csv"


BENCHMARKS = [from_outside]
