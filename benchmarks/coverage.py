"""Whether the confidence intervals hold: many test sets from a known truth, with a synthesis on each."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import PAPER_CONSTANTS, ROBOT, SAFE, TIME, Figure
from deepdecs.design.design import Aim, Design
from deepdecs.model.language.declarations import read_source, with_constants
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.workers import Workers

_SETS = 200
#: The counts that Calinescu et al. (IEEE TSE 2024) publish for the robot's confidence verifier serve as the truth.
_COUNTS = np.array([[[6484, 6721], [291, 1424]], [[27182, 2992], [242, 3664]]])
_TRUTH = _COUNTS / _COUNTS.sum(axis=(0, 2), keepdims=True)
_COURSE = PAPER_CONSTANTS["p_course"]


def _true_values(controller: dict[str, float]) -> Array:
    """By formulas derived by hand, apart from the toolkit."""
    table = [[controller[f"x{seen}Verif{outcome}"] for seen in (1, 2)] for outcome in (0, 1)]
    if_clear, if_collision = np.einsum("vkp,vp->k", _TRUTH, table)
    waits = 0.8 * ((1 - _COURSE) * if_clear + _COURSE * if_collision)
    collides = 0.8 * _COURSE * (1 - if_collision) / (1 - waits)
    return np.array([1 - collides, 9.95 + 2.57 * collides + 5 * waits / (1 - waits)])


def _trial(size: int, number: int) -> tuple[bool, Array]:
    """Whether all intervals of the front hold at once, and their median widths."""
    random = np.random.default_rng([size, number])
    on_course = random.binomial(size, _COURSE)
    rows = [
        random.multinomial(n, _TRUTH[:, k].ravel()).reshape(2, 2) for k, n in enumerate((size - on_course, on_course))
    ]
    course = Sample(np.array([size, on_course, on_course], dtype=float), 0, 1)
    evidence = Evidence(np.stack(rows, axis=1), [Grading("confidence", ["no", "yes"])], {"p_course": course})
    times = {name: value for name, value in PAPER_CONSTANTS.items() if name != "p_course"}
    aims = [Aim("safe", SAFE, True), Aim("time", TIME, False)]
    design = Design(with_constants(read_source(ROBOT / "model.pm"), times), aims, evidence=evidence)
    controllers = design.front(SearchOptions(grid=0.1, recheck_seconds=0)).controllers
    bounds = design.uncertain.bounds_at(0.95)
    low, high = np.array([[bounds(one, row) for row in (0, 1)] for one in controllers]).transpose(2, 0, 1)
    truth = np.array([_true_values(one) for one in controllers])
    return bool(((low - 1e-9 <= truth) & (truth <= high + 1e-9)).all()), np.median(high - low, axis=0)


def coverage(folder: Path) -> Iterator[Figure]:
    for size in (100, 1000, 10_000):
        with Workers(size, processes=True) as workers:
            covered, widths = zip(*workers.map(_trial, range(_SETS)), strict=True)
        probability, seconds = np.median(widths, axis=0)
        measured = f"covered in {sum(covered)} of {_SETS}; median width {probability:.3f} in P, {seconds:.2f} s in time"
        yield Figure(f"{size:,} test inputs", measured, "95 %", sum(covered) >= 0.95 * _SETS)


BENCHMARKS = (coverage,)
