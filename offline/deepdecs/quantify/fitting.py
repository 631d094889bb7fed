"""Fitting the verifiers to the calibration set: the temperature, and any thresholds to be tuned."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.files.datasets import Dataset
from deepdecs.quantify.counting import inferences, tabulate
from deepdecs.quantify.tuning import TRIALS, tune_thresholds
from deepdecs.study.sections.network import VerifierPlan
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import calibration
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings

#: How good the front is that a perceiver would give, from its counts.
Merit = Callable[[Perceiver, Array], float]
_WORDS = {"confidence": "confident", "gloro": "robust", "local": "locally robust"}


def fit_verifiers(
    bare: Perceiver, plans: Sequence[VerifierPlan], data: Dataset | None, merit: Merit
) -> tuple[Perceiver, float | None]:
    """The perceiver with its verifiers, and the temperature (None if there is no way to have one)."""
    temperature = None
    if data:
        logits = np.concatenate([logits for _, logits in inferences(bare, data)])
        temperature = calibration.fit_temperature(logits, np.argsort(bare.output_classes)[data.labels])
    settings = []
    for plan in plans:
        options = dict(plan.options)
        if plan.method == "confidence":
            temperature = options.setdefault("temperature", temperature)
        # Until they are tuned, thresholds only hold their places.
        thresholds = sorted(plan.thresholds) or np.linspace(0, 1, plan.grade_count + 1)[1:-1].tolist()
        settings.append(VerifierSettings(plan.name, plan.method, thresholds, options))
    perceiver = bare.with_verifiers(settings)
    tuned = [index for index, plan in enumerate(plans) if plan.tune]
    return (_tuned(perceiver, tuned, data, merit) if tuned and data else perceiver), temperature


def _tuned(perceiver: Perceiver, tuned: list[int], data: Dataset, merit: Merit) -> Perceiver:
    verifiers = list(perceiver.verifiers.values())
    batches = [
        [logits, *(one.score(inputs, logits) for one in verifiers)] for inputs, logits in inferences(perceiver, data)
    ]
    logits, *scores = (np.concatenate(column) for column in zip(*batches, strict=True))
    settings = list(perceiver.settings)
    for index in tuned:
        name = settings[index].name
        if not verifiers[index].tunable:
            raise InputError(f"verifier '{name}' cannot be tuned; give its thresholds")
        with progress(f"tuning {name}", TRIALS) as advance:

            def trial(thresholds: Array, index: int = index, advance: Any = advance) -> float:
                settings[index] = dataclasses.replace(settings[index], thresholds=thresholds.tolist())
                candidate = perceiver.with_verifiers(list(settings))
                grades = [
                    np.searchsorted(s.thresholds, score, side="right")
                    for s, score in zip(settings, scores, strict=True)
                ]
                advance(1)
                return merit(
                    candidate, tabulate(candidate, outcome_number(grades, candidate.grades), data.labels, logits)
                )

            count = len(settings[index].thresholds)
            best = tune_thresholds(scores[index], data.labels, perceiver.classify(logits), count, trial)
        settings[index] = dataclasses.replace(settings[index], thresholds=best.tolist())
    return perceiver.with_verifiers(settings)


def gradings(plans: Sequence[VerifierPlan], perceiver: Perceiver | None) -> list[Grading]:
    """The words for each verifier's grades."""
    found = []
    for plan in plans:
        word, count = _WORDS.get(plan.method, f"verified by {plan.name}"), plan.grade_count
        words = [f"not {word}", word] if count == 2 else [f"{plan.name} grade {n} of {count - 1}" for n in range(count)]
        found.append(
            Grading(plan.name, plan.words or words, perceiver.verifiers[plan.name].caveat if perceiver else "")
        )
    return found


def warn_of_idle_verifiers(plans: Sequence[VerifierPlan], counts: Array) -> None:
    """A verifier that gives every test input one grade tells the controller nothing. `counts` is (outcomes, K, K)."""
    grades = [plan.grade_count for plan in plans]
    seen = [outcome_values(int(outcome), grades) for outcome in np.flatnonzero(counts.sum(axis=(1, 2)))]
    for index, plan in enumerate(plans):
        given = {values[index] for values in seen}
        if len(given) == 1:
            grade, top = given.pop(), plan.grade_count - 1
            what = {0: "passes nothing", top: "passes everything"}.get(grade, f"gives only grade {grade}")
            log.warning(
                f"verifier '{plan.name}' {what} on the test set, so it tells the controller nothing; "
                "change its thresholds"
            )


def calibration_summary(
    perceiver: Perceiver, logits: Array, labels: Array, temperature: float | None
) -> dict[str, Any]:
    """Reliability bins and calibration error, before and after temperature scaling."""
    outputs, summary = np.argsort(perceiver.output_classes)[labels], {}
    for key, value in (("before", 1.0), ("after", temperature)):
        if value is not None:
            bins = calibration.reliability(logits, outputs, value)
            summary[key] = {"temperature": value, "error": calibration.calibration_error(bins), "bins": bins.tolist()}
    return summary
