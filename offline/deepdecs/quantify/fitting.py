"""Fitting the verifiers to the calibration set: the temperature, what they learn, and any thresholds to be tuned."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from deepdecs.feedback import Advance, log, progress
from deepdecs.io.datasets import Dataset
from deepdecs.quantify.counting import inferences, tabulate
from deepdecs.study.sections import VerifierConfig
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import calibration
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings
from deepdecs_ros.perception.verifiers import Background, Learnt, verifier_class

#: How good the front is that a perceiver would give, from its counts.
Merit = Callable[[Perceiver, Array], float]
_WORDS = {
    "confidence": "confident",
    "conformal": "unambiguous",
    "gloro": "robust",
    "local": "locally robust",
    "agreement": "steady",
    "distance": "familiar",
}


def fit_verifiers(
    bare: Perceiver, configs: Sequence[VerifierConfig], data: Dataset | None, merit: Merit
) -> tuple[Perceiver, float | None]:
    """The perceiver with its verifiers, and the temperature (None if there is no way to have one)."""
    temperature = _fitted_temperature(bare, data, configs) if data else None
    settings = []
    for config in configs:
        options = dict(config.options)
        if config.method == "confidence":
            temperature = options.setdefault("temperature", temperature)
        # Until they are tuned, thresholds only hold their places.
        thresholds = sorted(config.thresholds) or np.linspace(0, 1, config.grade_count + 1)[1:-1].tolist()
        settings.append(VerifierSettings(config.name, config.method, thresholds, options))
    perceiver = dataclasses.replace(bare, settings=settings, learnt=_learnt(bare, configs, data))
    tuned = [index for index, config in enumerate(configs) if config.tune]
    return (_tuned(perceiver, tuned, data, merit) if tuned and data else perceiver), temperature


def _as_outputs(perceiver: Perceiver, labels: Array) -> Array:
    """The network's output that stands for each label's class."""
    return np.asarray(np.argsort(perceiver.output_classes)[labels])


def _fitted_temperature(bare: Perceiver, data: Dataset, configs: Sequence[VerifierConfig]) -> float:
    logits, labels = np.concatenate([logits for _, logits in inferences(bare, data)]), _as_outputs(bare, data.labels)
    temperature = calibration.fit_temperature(logits, labels)
    in_use = any(config.method == "confidence" and "temperature" not in config.options for config in configs)
    if in_use and temperature == 1:
        log.warning(
            f"{data.path}: the network makes {(logits.argmax(axis=1) != labels).sum()} errors on the calibration set, "
            f"and it takes {calibration.FEWEST_ERRORS} to fit a temperature below 1; the temperature stays at 1"
        )
    return temperature


def _learnt(bare: Perceiver, configs: Sequence[VerifierConfig], data: Dataset | None) -> dict[str, Learnt]:
    def inputs() -> Iterator[Array]:
        batches = data.batches() if data else ()
        return (bare.preprocessing.apply(batch, bare.network.input_shape) for batch in batches)

    labels = _as_outputs(bare, data.labels) if data else np.zeros(0, dtype=int)
    background, learnt = Background(bare.network, bare.preprocessing, bare.pixels, labels, inputs), {}
    for config in configs:
        try:
            learnt[config.name] = verifier_class(config.method).learn(background, config.options)
        except InputError as error:
            raise InputError(f"verifier '{config.name}': {error}") from None
    return learnt


def _tuned(perceiver: Perceiver, tuned: list[int], data: Dataset, merit: Merit) -> Perceiver:
    """Coordinate ascent over the verifiers' thresholds. Their scores are computed once."""
    verifiers = list(perceiver.verifiers.values())
    for index in tuned:
        if not verifiers[index].tunable:
            raise InputError(f"verifier '{perceiver.settings[index].name}' cannot be tuned; give its thresholds")
    batches = [
        [logits, *(one.score(inputs, logits) for one in verifiers)] for inputs, logits in inferences(perceiver, data)
    ]
    logits, *scores = (np.concatenate(column) for column in zip(*batches, strict=True))

    def with_thresholds(current: Perceiver, index: int, thresholds: Array) -> Perceiver:
        settings = list(current.settings)
        settings[index] = dataclasses.replace(settings[index], thresholds=thresholds.tolist())
        return current.with_verifiers(settings)

    def trial(current: Perceiver, index: int, advance: Advance, thresholds: Array) -> float:
        candidate = with_thresholds(current, index, thresholds)
        grades = [
            np.searchsorted(entry.thresholds, score, side="right")
            for entry, score in zip(candidate.settings, scores, strict=True)
        ]
        advance(1)
        return merit(candidate, tabulate(candidate, outcome_number(grades, candidate.grades), data.labels, logits))

    for index in tuned:
        entry = perceiver.settings[index]
        with progress(f"tuning {entry.name}", TRIALS) as advance:
            merit_of = functools.partial(trial, perceiver, index, advance)
            predicted = perceiver.classify(logits)
            best = tune_thresholds(scores[index], data.labels, predicted, len(entry.thresholds), merit_of)
        perceiver = with_thresholds(perceiver, index, best)
    return perceiver


def gradings(configs: Sequence[VerifierConfig], perceiver: Perceiver | None) -> list[Grading]:
    """The words for each verifier's grades."""
    found = []
    for config in configs:
        word, count = _WORDS.get(config.method, f"verified by {config.name}"), config.grade_count
        words = (
            [f"not {word}", word] if count == 2 else [f"{config.name} grade {n} of {count - 1}" for n in range(count)]
        )
        found.append(
            Grading(config.name, config.words or words, perceiver.verifiers[config.name].caveat if perceiver else "")
        )
    return found


def warn_of_idle_verifiers(configs: Sequence[VerifierConfig], counts: Array) -> None:
    """A verifier that gives every test input one grade tells the controller nothing. `counts` is (outcomes, K, K)."""
    grades = [config.grade_count for config in configs]
    seen = [outcome_values(int(outcome), grades) for outcome in np.flatnonzero(counts.sum(axis=(1, 2)))]
    for index, config in enumerate(configs):
        given = {values[index] for values in seen}
        if len(given) == 1:
            grade, top = given.pop(), config.grade_count - 1
            what = {0: "passes nothing", top: "passes everything"}.get(grade, f"gives only grade {grade}")
            log.warning(
                f"verifier '{config.name}' {what} on the test set, so it tells the controller nothing; "
                "change its thresholds"
            )


def calibration_summary(
    perceiver: Perceiver, logits: Array, labels: Array, temperature: float | None
) -> dict[str, Any]:
    """Reliability bins and calibration error, before and after temperature scaling."""
    outputs, summary = _as_outputs(perceiver, labels), {}
    for key, value in (("before", 1.0), ("after", temperature)):
        if value is not None:
            bins = calibration.reliability(logits, outputs, value)
            summary[key] = {"temperature": value, "error": calibration.calibration_error(bins), "bins": bins.tolist()}
    return summary


_CANDIDATE_CUTS = 128
TRIALS = 10


def tune_thresholds(
    scores: Array, labels: Array, predicted: Array, count: int, merit: Callable[[Array], float]
) -> Array:
    """`count` thresholds with a high `merit`.

    It starts from cuts that tell the classes apart best, cuts of equal shares, and cuts that share out the errors.
    What is left of the trials moves single thresholds of the best.
    """
    cuts = _candidates(scores, count)
    ranks = np.arange(1, count + 1) / (count + 1)
    errors = scores[labels != predicted] if (labels != predicted).any() else scores
    starts = [_most_informative(scores, labels, predicted, cuts, count)]
    starts += [_distinct(np.searchsorted(cuts, np.quantile(values, ranks)), len(cuts)) for values in (scores, errors)]
    tried = {start: merit(cuts[list(start)]) for start in dict.fromkeys(starts)}
    stride = max(1, len(cuts) // (3 * (count + 1)))
    for trial in range(TRIALS - len(tried)):
        # Each threshold goes up, then down; after a round of them all, the stride is halved.
        threshold, direction, rounds = trial // 2 % count, (-1) ** trial, trial // (2 * count)
        moved = np.array(max(tried, key=tried.__getitem__))
        moved[threshold] += direction * max(1, stride >> rounds)
        choice = _distinct(moved, len(cuts))
        if choice not in tried:
            tried[choice] = merit(cuts[list(choice)])
    return np.asarray(cuts[list(max(tried, key=tried.__getitem__))])


def _candidates(scores: Array, count: int) -> Array:
    """At least `count`, and each between two scores, so that no input sits on a threshold."""
    values = np.unique(scores)
    between = (values[1:] + values[:-1]) / 2
    picked = (
        np.unique(np.quantile(between, np.linspace(0, 1, max(_CANDIDATE_CUTS, 2 * count)), method="nearest"))
        if len(between)
        else between
    )
    # With too few distinct scores, the spare thresholds go just below them all, where they change nothing.
    step = max(float(np.ptp(values)), 1e-3) / 1e6
    steps_below = np.arange(max(count - len(picked), 0), 0, -1)
    return np.concatenate([values[0] - step * steps_below, picked])


def _distinct(indices: Array, size: int) -> tuple[int, ...]:
    """The nearest strictly rising indices below `size`."""
    order = np.arange(len(indices))
    # Indices rise strictly just if, less their own positions, they never fall.
    slack = np.clip(np.sort(indices) - order, 0, size - len(indices))
    return tuple((np.maximum.accumulate(slack) + order).tolist())


def _most_informative(scores: Array, labels: Array, predicted: Array, cuts: Array, count: int) -> tuple[int, ...]:
    """The cuts that leave the least entropy of the class given (k̂, grade), by dynamic programming."""
    classes, ends = labels.max() + 1, len(cuts) + 2
    # below[e, k̂, k]: the share of class k that is predicted k̂ and scores below end e. The ends are -∞, the cuts, ∞.
    below = np.zeros((ends, classes, classes))
    np.add.at(
        below, (np.searchsorted(cuts, scores, side="right") + 1, predicted, labels), 1 / np.bincount(labels)[labels]
    )
    below = below.cumsum(axis=0)
    # entropy[a, b]: that of one grade from end a to end b.
    entropy = np.full((ends, ends), np.inf)
    for start in range(ends - 1):
        inside = np.maximum(below[start + 1 :] - below[start], 0)
        totals = inside.sum(axis=2)
        entropy[start, start + 1 :] = xlogy(totals, totals).sum(axis=1) - xlogy(inside, inside).sum(axis=(1, 2))
    best, steps = entropy[0], []  # best[e]: the least entropy up to end e, with the cuts placed so far
    for _ in range(count):
        options = best[:, None] + entropy
        best = options.min(axis=0)
        steps.append(options.argmin(axis=0))
    chosen = [ends - 1]
    for step in reversed(steps):
        chosen.append(int(step[chosen[-1]]))
    return tuple(end - 1 for end in reversed(chosen[1:]))
