"""What a synthesis costs beside the least that it could: start-up, building, enumerating, and keeping its budget.

All but the budget are in CPU seconds, which a busy machine changes less than the clock's.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import stormpy

from benchmarks.synthesis import NUISANCE, RISK, WALK, synthesised
from benchmarks.workbench import DRIVER, ROOT, SAFE, TIME, Figure, Unavailable, published, script
from deepdecs import Front
from deepdecs.io.matrices import read_matrices
from deepdecs.model.language.expressions import substitute
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import read_source
from deepdecs.model.queries.pctl import parse_query
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs_ros.arrays import Array

_DRIVER_GOALS = (
    *("--minimise", RISK, "--require", RISK.replace("=?", "<=100")),
    *("--minimise", NUISANCE, "--require", NUISANCE.replace("=?", "<=6000")),
    *("--budget", 3600),
)
_DRIVER_ROUNDS = 675  # of three steps each


def cpu_seconds(line: Sequence[object], *, check: bool = True, **options: Any) -> tuple[float, str]:
    """Of a command, and its output."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    options.setdefault("stderr", subprocess.PIPE)
    output = subprocess.run(list(map(str, line)), stdout=subprocess.PIPE, text=True, check=check, **options).stdout
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output


def timed_synthesis(folder: Path, *arguments: object, **options: Any) -> tuple[float, Front]:
    seconds, _ = cpu_seconds([script("deepdecs"), "synthesise", *arguments, "--out", folder], **options)
    return seconds, Front.unpack(json.loads((folder / "front.json").read_text(encoding="utf-8")))


def handful(folder: Path) -> Iterator[Figure]:
    inputs = (published("robot/model_perfect_perception.pm"), "--matrices", published("robot/conf_no_verif.txt"))
    goals = ("--maximise", SAFE, "--minimise", TIME, "--grid", 0.5)
    bare_line = [sys.executable, "-c", "import numpy, stormpy"]
    pairs = [(timed_synthesis(folder, *inputs, *goals)[0], cpu_seconds(bare_line)[0]) for _ in range(5)]
    ours, bare = map(statistics.median, zip(*pairs, strict=True))
    measured = f"{ours:.2f} s, {ours / bare:.1f} × importing NumPy and stormpy ({bare:.2f} s)"
    yield Figure("`synthesise` over 9 controllers", measured, "at most 3 ×", ours <= 3 * bare)


def building(folder: Path) -> Iterator[Figure]:
    path = folder / "walk.pm"
    path.write_text(WALK.format(size=100_000), encoding="utf-8")
    began = time.process_time()
    stormpy.build_model[stormpy.RationalFunction](stormpy.parse_prism_program(path))
    storms, began = time.process_time() - began, time.process_time()
    program = parse_program(read_source(path))
    Evaluator(program, [parse_query(program, "R=? [F s=0]")])
    ours = time.process_time() - began
    measured = f"{ours:.1f} s, {ours / storms:.1f} × Storm's parametric build ({storms:.1f} s)"
    yield Figure("the evaluator of 100,000 states with distinct weights", measured, "at most 5 ×", ours <= 5 * storms)


@numba.njit(fastmath=True)
def _driver_by_hand(seen: Array, rounds: Array) -> Array:
    """(2,): the least risk and the least nuisance of all controllers. It keeps no front, which is in its favour.

    `seen` (observations, classes) is what each class looks like. `rounds` (alerts, classes, 5) has a round's chances
    of each next class, and then its two rewards.
    """
    least, alerts = np.full(2, np.inf), np.zeros(len(seen), np.int64)
    power, squared, state, moved = np.empty((3, 5)), np.empty((3, 5)), np.empty(5), np.empty(5)
    # Row i holds the sum over the first i observations, so that only those whose alert has changed are added again.
    sums, changed = np.zeros((len(seen) + 1, 3, 5)), 0
    while changed >= 0:
        for look in range(changed, len(seen)):
            for k in range(3):
                for column in range(5):
                    sums[look + 1, k, column] = sums[look, k, column] + seen[look, k] * rounds[alerts[look], k, column]
        for column in range(5):
            state[column] = rounds[0, 0, column]  # the first round has no alert, and an attentive driver
            for k in range(3):
                power[k, column] = sums[-1, k, column]
        for bit in range(10):
            if (_DRIVER_ROUNDS - 1) >> bit & 1:
                for column in range(5):
                    moved[column] = (
                        state[0] * power[0, column] + state[1] * power[1, column] + state[2] * power[2, column]
                    )
                state[0], state[1], state[2] = moved[0], moved[1], moved[2]
                state[3], state[4] = state[3] + moved[3], state[4] + moved[4]
            for k in range(3):
                for column in range(5):
                    onward = (
                        power[k, 0] * power[0, column] + power[k, 1] * power[1, column] + power[k, 2] * power[2, column]
                    )
                    squared[k, column] = onward + power[k, column] * (column >= 3)
            for k in range(3):
                for column in range(5):
                    power[k, column] = squared[k, column]
        if state[3] <= 100 and state[4] <= 6000:
            least[0], least[1] = min(least[0], state[3]), min(least[1], state[4])
        changed = len(seen) - 1
        while changed >= 0 and alerts[changed] == 7:
            alerts[changed], changed = 0, changed - 1
        alerts[changed] += 1
    return least


def _driver_rounds() -> Array:
    """(alerts, classes, 5), from the published model's constants and rewards."""
    program, rounds = (
        parse_program(read_source(published("driver/safeSCAD_perfect_perception.pm"))),
        np.zeros((8, 3, 5)),
    )
    for alert, k in np.ndindex(8, 3):
        rounds[alert, k, :3] = [program.resolve(f"p{k + 1}{following}_{alert}") for following in (1, 2, 3)]
        for column, name in enumerate(("risk", "nuisance"), start=3):
            earned = (program.resolve(item.earned) for item in program.rewards[name])
            rounds[alert, k, column] = sum(substitute(one, {"k": k + 1, "z": alert}) for one in earned)
    return rounds


def driver_beside_a_kernel(folder: Path) -> Iterator[Figure]:
    matrices, rounds = published("driver/conf_v1_v2.txt"), _driver_rounds()
    counts = read_matrices(matrices, 3)
    seen = (counts / counts.sum(axis=(0, 2), keepdims=True)).transpose(0, 2, 1).reshape(-1, 3)
    seen = seen[seen.any(axis=1)]
    _driver_by_hand(seen[:1], rounds)  # compiles it
    began = time.process_time()
    least = _driver_by_hand(seen, rounds)
    kernel = time.process_time() - began
    ours, front = timed_synthesis(folder, DRIVER / "model.pm", "--matrices", matrices, *_DRIVER_GOALS)
    same = np.allclose(front.values.min(axis=0), least, rtol=1e-9)
    yield Figure(
        "the driver's 8⁹, the whole command",
        f"{len(front):,} points, {front.method}, in {ours:.1f} s; a kernel for this model alone finds "
        f"{'the same' if same else 'other'} ends in {kernel:.1f} s",
        "sooner than the kernel",
        same and front.method == "exact" and ours < kernel,
    )


def driver_as_published(folder: Path) -> Iterator[Figure]:
    """Its monitor may fire in any turn, so the chain has no period to square."""
    inputs = (published("driver/safeSCAD_perfect_perception.pm"), "--matrices", published("driver/conf_v1.txt"))
    ours, front = timed_synthesis(folder, *inputs, *_DRIVER_GOALS)
    yield Figure("the driver as published, one verifier, 8⁶", f"{len(front)} points, {front.method}, in {ours:.1f} s")


def budget(folder: Path) -> Iterator[Figure]:
    cases = [(published("outside/parley_10.prism"), published("outside/parley.pctl"))]
    virus = Path(os.environ.get("VIRUS_MODELS", ROOT / "none"))
    cases += [(model, virus / "virus.pctl") for model in sorted(virus.glob("*.pm"))]
    for model, properties in cases:
        cost, front = synthesised(folder, model, "--properties", properties, "--budget", 8)
        measured = f"{cost.seconds:.1f} s on the clock; {len(front)} points, {front.proof() or 'with no bound'}"
        yield Figure(f"`--budget 8` on `{model.name}`", measured, "at most 10.8 s", cost.seconds <= 10.8)
    if not virus.is_dir():
        raise Unavailable("set VIRUS_MODELS to models/VirusHAIQ of github.com/gerasimou/EvoChecker")


BENCHMARKS = (handful, building, driver_beside_a_kernel, driver_as_published, budget)
