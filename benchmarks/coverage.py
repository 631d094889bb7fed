"""Whether the confidence intervals hold: many test sets from a known truth, with a synthesis and a pick on each."""

import functools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from benchmarks.formulas import robot_by_hand
from benchmarks.workbench import PAPER_CONSTANTS, ROBOT, SAFE, TIME, Figure, changed_study
from deepdecs import Pipeline, validate_bundle
from deepdecs.api.studies import load_study
from deepdecs.feedback import quietly
from deepdecs.model.language.source import read_source, with_constants
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.picking import Picker, SampleSplit
from deepdecs.quantify.counting import LabelledLooks, measure_evidence
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs.study.schema import Study
from deepdecs.study.sections import Pick, Search
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading, Policy, Situation
from deepdecs_ros.errors import InfeasibleError
from deepdecs_ros.workers import Workers

_SETS = 400
_CAMERA = ROBOT.parent / "camera"
#: A tenth of the scenes are misread at 80 % of their looks, and the rest at 2 %.
_SCENES, _KINDS, _ERROR_RATES = 2000, np.array([0.1, 0.9]), np.array([0.8, 0.02])
#: The counts that Calinescu et al. (IEEE TSE 2024) publish for the robot's confidence verifier serve as the truth.
_COUNTS = np.array([[[6484, 6721], [291, 1424]], [[27182, 2992], [242, 3664]]])
_TRUTH = _COUNTS / _COUNTS.sum(axis=(0, 2), keepdims=True)
_COURSE = PAPER_CONSTANTS["p_course"]
_VERIFIERS = [Grading("confidence", ["no", "yes"])]
_OPTIONS = SearchOptions(grid=0.1, recheck_seconds=0)
#: The first rule picks near the front's median, which is at P = 0.95, and the last where hardly any misses are counted.
_RULES = {
    "the fastest with P ≥ 0.93": Pick(best="time", at_least={"safe": 0.93}),
    "the least of time - 25 P": Pick(weights={"safe": 25, "time": 1}),
    "the fastest with P ≥ 0.99": Pick(best="time", at_least={"safe": 0.99}),
}
#: The pick's interval in P is to be half as wide as the front's median was when it was the only one.
_TARGET_WIDTHS = {1000: 0.071 / 2, 10_000: 0.021 / 2}
_DISTINCT, _REPEATS, _JITTER = 100, 50, 0.05


class _Outcome(NamedTuple):
    covered: Array  # (objectives,)
    widths: Array
    region_width: float = 0.0  # in P, of the confidence region's interval for the same controller


def _true_values(controller: dict[str, float]) -> Array:
    table = [[controller[f"x{seen}Verif{outcome}"] for seen in (1, 2)] for outcome in (0, 1)]
    return np.array(robot_by_hand(*np.einsum("vkp,vp->k", _TRUTH, table)))


def _model(evidence: Evidence) -> MeasuredModel:
    given = {name: value for name, value in PAPER_CONSTANTS.items() if name not in evidence.samples}
    objectives = [ObjectiveSpec("safe", SAFE, True), ObjectiveSpec("time", TIME, False)]
    return MeasuredModel(with_constants(read_source(ROBOT / "model.pm"), given), objectives, evidence=evidence)


@functools.cache
def _study(rule: str) -> Study:
    """Only its rule and its confidence are used."""
    changes = {"pick": _RULES[rule], "search": Search(grid=0.1, confidence=0.95)}
    return load_study(ROBOT / "study.yaml").model_copy(update=changes)


def _outcome(intervals: Array, truth: Array) -> _Outcome:
    """Of controllers' intervals (controllers, objectives, 2): whether they all hold, and their median widths."""
    low, high = intervals.transpose(2, 0, 1)
    return _Outcome(((low - 1e-9 <= truth) & (truth <= high + 1e-9)).all(axis=0), np.median(high - low, axis=0))


def _pick_outcome(rule: str, model: MeasuredModel, front: Front, split: SampleSplit) -> _Outcome | None:
    picker = Picker(_study(rule), model, front, split)
    try:
        point = picker.point()
    except InfeasibleError:
        return None
    intervals = [[one.low, one.high] for one in picker.predictions(point).values()]
    controller = front.controllers[point]
    low, high = model.uncertain.bounds_at(0.95)(controller, 0)
    return _outcome(np.array([intervals]), _true_values(controller))._replace(region_width=high - low)


def _independent_trial(size: int, number: int) -> list[_Outcome | None]:
    """For the whole front, then for each rule's pick."""
    random = np.random.default_rng([size, number])
    on_course = random.binomial(size, _COURSE)
    rows = [
        random.multinomial(n, _TRUTH[:, k].ravel()).reshape(2, 2) for k, n in enumerate((size - on_course, on_course))
    ]
    course = Sample(np.array([size, on_course, on_course], dtype=float), 0, 1)
    model = _model(Evidence(np.stack(rows, axis=1), _VERIFIERS, {"p_course": course}))
    front, split, bounds = model.front(_OPTIONS), SampleSplit(model, _OPTIONS), model.uncertain.bounds_at(0.95)
    intervals = np.array([[bounds(one, row) for row in (0, 1)] for one in front.controllers])
    whole = _outcome(intervals, np.array([_true_values(one) for one in front.controllers]))
    return [whole, *(_pick_outcome(rule, model, front, split) for rule in _RULES)]


def _repeated_trial(grouped: bool, number: int) -> _Outcome | None:
    """Each input has a normal score, whose quantile decides its cell. Jitter moves some repeats into the next cell."""
    random = np.random.default_rng([_REPEATS, number])
    groups = np.repeat(np.arange(_DISTINCT), _REPEATS)
    true = (random.random(_DISTINCT) < _COURSE).astype(int)[groups]
    scores = random.normal(size=_DISTINCT)[groups] + random.normal(0, _JITTER, len(groups))
    # The cells in order of their score: confidently clear, clear, collision, confidently collision.
    outcomes, predicted = np.array([1, 0, 0, 1]), np.array([0, 0, 1, 1])
    edges = _TRUTH[outcomes, :, predicted].cumsum(axis=0)[:-1].T  # (true class, 3)
    cells = (ndtr(scores / np.hypot(1, _JITTER))[:, None] > edges[true]).sum(axis=1)
    looks = LabelledLooks(true, predicted[cells], outcomes[cells], groups if grouped else None)
    model = _model(measure_evidence(looks, _VERIFIERS, 2, None, {}))
    return _pick_outcome("the least of time - 25 P", model, model.front(_OPTIONS), SampleSplit(model, _OPTIONS))


def _figure(work: str, outcomes: list[_Outcome | None], *, width: float = np.inf, target: bool = True) -> Figure:
    """A set on which no controller is robust makes no claim, and is left out."""
    found = [one for one in outcomes if one]
    covered, widths = np.sum([one.covered for one in found], axis=0), np.median([one.widths for one in found], axis=0)
    measured = (
        f"of {len(found)}, P is covered in {covered[0]} and time in {covered[1]}; "
        f"median width {widths[0]:.4f} in P, {widths[1]:.2f} s in time"
    )
    if region_width := np.median([one.region_width for one in found]):
        measured += f"; the region gives {region_width:.4f} in P"
    if not target:
        return Figure(work, measured)
    wanted = "95 %" + (f", and {width:g} in P" if width < np.inf else "")
    return Figure(work, measured, wanted, bool(covered.min() >= 0.95 * len(found) and widths[0] <= width))


def independent_inputs(folder: Path) -> Iterator[Figure]:
    for size, width in _TARGET_WIDTHS.items():
        with Workers(size, processes=True) as workers:
            fronts, *picks = map(list, zip(*workers.map(_independent_trial, range(_SETS)), strict=True))
        yield _figure(f"{size:,} test inputs: the whole front", fronts)
        for rule, outcomes in zip(_RULES, picks, strict=True):
            yield _figure(f"{size:,} test inputs: {rule}", outcomes, width=width)


def repeated_inputs(folder: Path) -> Iterator[Figure]:
    for grouped, sets in ((True, _SETS), (False, _SETS // 4)):
        with Workers(grouped, processes=True) as workers:
            outcomes = list(workers.map(_repeated_trial, range(sets)))
        work = f"{_DISTINCT} inputs, each {_REPEATS} times with jitter, {'with' if grouped else 'without'} groups"
        yield _figure(work, outcomes, target=grouped)


def _save_scenes(path: Path, random: np.random.Generator) -> Path:
    """Three looks at each scene, which is hard or easy. Half of the scenes are blocked."""
    labels = np.arange(_SCENES).repeat(3) % 2
    rates = random.choice(_ERROR_RATES, _SCENES, p=_KINDS).repeat(3)
    predicted = labels ^ (random.random(len(labels)) < rates)
    scores = 3 * np.eye(2)[predicted] + random.random((len(labels), 2))
    np.savez(path, inputs=scores, labels=labels, group=np.arange(_SCENES).repeat(3))
    return path


def _true_hits(policy: Policy) -> float:
    """Of the camera example's model, by hand: a blocked crossing is passed unless some look stops the shuttle."""
    passes = np.ones(len(_ERROR_RATES))
    for zone in range(3):
        risks = {"go": 1.0, "slow": 0.3 if zone == 2 else 1.0, "stop": 0.0}
        (if_missed,), (if_seen,) = (policy.table[Situation((zone,), (), seen, ())] for seen in (0, 1))
        passes *= _ERROR_RATES * risks[if_missed] + (1 - _ERROR_RATES) * risks[if_seen]
    return float(0.2 * passes @ _KINDS)


def _sequence_trial(folder: Path, number: int) -> tuple[bool, str]:
    """Whether the interval of the hits covers the truth, and the conclusion on a second set from the same truth."""
    random, folder = np.random.default_rng([_SCENES, number]), folder / f"scenes{number}"
    folder.mkdir()
    given = {"data": {"test": str(_save_scenes(folder / "test.npz", random))}, "network": {"logits": True}}
    study = changed_study(_CAMERA / "study.yaml", folder, **given, verifiers=[], seed=number)
    with quietly():
        bundle = Pipeline(study, folder / "out").select()
        second = _save_scenes(folder / "second.npz", random)
        check = validate_bundle(folder / "out" / "controller.bundle", test=second, legs=50_000, seed=number)
    hits = bundle.predictions["hits"]
    return hits.low <= _true_hits(bundle.policy) <= hits.high, check.pack()["conclusion"]


def repeated_looks(folder: Path) -> Iterator[Figure]:
    covered, conclusions = zip(*(_sequence_trial(folder, number) for number in range(_SETS // 4)), strict=True)
    work = f"three looks at each of {_SCENES:,} scenes"
    yield Figure(
        work, f"of {len(covered)}, hits are covered in {sum(covered)}; a second set: {dict(Counter(conclusions))}"
    )


BENCHMARKS = (independent_inputs, repeated_inputs, repeated_looks)
