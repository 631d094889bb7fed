"""From a study to its measured model, and the stage that finds and compares the fronts of its setups."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.matrices import warn_about_class_order
from deepdecs.model.language.expressions import is_literal
from deepdecs.model.language.source import read_source, with_constants, with_ranges
from deepdecs.model.method.choices import with_choices
from deepdecs.model.method.context import most_looks
from deepdecs.model.method.roles import RoleNames, class_mix, turn_warnings
from deepdecs.pipeline.measured_model import PERFECT, ConstraintSpec, MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.setups import Setups, can_state_requirements, side_front, subsets
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs.quantify.fitting import gradings
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import CHECKPOINT, Front, front_files, keeping_partial_front
from deepdecs.synthesis.results.indicators import default_reference, hypervolume, igd
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.atomic import to_json
from deepdecs_ros.errors import InputError, suggest


def measured_model_of(study: Study, evidence: Evidence) -> MeasuredModel:
    """Raises InputError where the study and its model do not fit each other."""
    config, requirements = study.model, study.requirements
    model = MeasuredModel(
        with_choices(
            with_ranges(with_constants(read_source(config.file), config.constants), config.ranges), config.choices
        ),
        [
            ObjectiveSpec(name, goal.maximise or goal.minimise or "", bool(goal.maximise), f"objective '{name}'")
            for name, goal in requirements.objectives.items()
        ],
        [ConstraintSpec(text) for text in requirements.constraints],
        evidence,
        RoleNames(**config.roles.model_dump()),
        class_names=study.classes,
    )
    if len(model.roles.class_values) != len(study.classes):
        raise InputError(
            f"{config.file}: the model has {len(model.roles.class_values)} classes, and the study {len(study.classes)}"
        )
    if not study.runtime:
        return model
    return dataclasses.replace(model, safe_control=controls_of(study, model)[study.runtime.safe_action])


def check_model(study: Study) -> None:
    """Find slips in the model and the requirements before minutes go into data and training."""
    _ = unmeasured_model(study).requirements


def looks_at_one_object(study: Study) -> int:
    """How many the study's model can take, whatever is perceived."""
    if not (study.matrices or (study.data.test and study.data.test.file)):
        return 1
    model = unmeasured_model(study).with_verifiers([])
    return most_looks(dataclasses.replace(model, safe_control=None).open_cells.program, model.roles)


def unmeasured_model(study: Study) -> MeasuredModel:
    """With placeholders for the counts and the measured constants."""
    verifiers, size = gradings(study.verifiers, None), len(study.classes)
    counts = np.zeros((math.prod(verifier.grade_count for verifier in study.verifiers), size, size), dtype=int)
    counts[-1] = np.eye(size)
    samples = dict.fromkeys(study.model.measured, Sample(np.array([2.0, 1.0, 1.0]), 0.0, 1.0))
    return measured_model_of(study, Evidence(counts, verifiers, samples))


def controls_of(study: Study, model: MeasuredModel) -> dict[str, dict[str, int]]:
    """Each named action's values of all the controller's variables."""
    program = model.perfect
    variables = {name: one for name, one in program.variables.items() if one.module == model.roles.controller}
    controls: dict[str, dict[str, int]] = {}
    for action, config in (study.runtime.actions if study.runtime else {}).items():
        for name in set(config.set) - set(variables):
            raise InputError(
                f"runtime.actions.{action}: the controller has no variable '{name}'{suggest(name, variables)}"
            )
        for name, variable in variables.items():
            value, low, high = config.set.get(name), program.resolve(variable.low), program.resolve(variable.high)
            fits = (
                type(value) is (bool if variable.boolean else int)
                and is_literal(low)
                and is_literal(high)
                and low <= value <= high
            )
            if not fits:
                allowed = "true or false" if variable.boolean else f"one of {low}..{high}"
                raise InputError(f"runtime.actions.{action}: set {name} to {allowed}")
        if (control := {name: config.set[name] for name in variables}) in controls.values():
            raise InputError(f"runtime.actions.{action}: another action sets the same values")
        controls[action] = control
    return controls


def setups_of(study: Study) -> dict[str, list[str]]:
    """The sets of verifiers to compare, by name. The last is the study's own."""
    return {"+".join(kept) or "none": list(kept) for kept in subsets([one.name for one in study.verifiers])}


def synthesise(study: Study, model: MeasuredModel, evidence: Evidence, folder: Path, cluster: str | None) -> Files:
    """The stage's files: the study's own front, its augmented model, and every setup's front with its scores."""
    warnings = turn_warnings(model.perfect, model.roles)
    for warning in warnings:
        log.warning(warning)
    origin = study.matrices.file if study.matrices else "the test set"
    warn_about_class_order(origin, evidence.counts, class_mix(model.perfect, model.roles))
    search, named = study.search, setups_of(study)
    options = SearchOptions(search.grid, search.budget, study.seed, cluster, folder / CHECKPOINT)
    setups = Setups(model, options, search.confidence, compared=True)
    with keeping_partial_front(folder):
        main = setups.main_front(study.classes)
    *smaller, own = named
    fronts = {name: setups.smaller_front(tuple(named[name])) for name in smaller} | {own: main}
    perfect = model.with_perfect_perception()
    fronts[PERFECT] = side_front(perfect, options, None)
    for name, other in [*((name, setups.model(tuple(named[name]))) for name in smaller), (PERFECT, perfect)]:
        if not can_state_requirements(other):
            log.info(f"setup {name} is not compared, because the requirements name what it does not perceive")
    return {
        **front_files(main),
        "augmented.pm": model.program.source.text.rstrip() + "\n",
        "setups.json": to_json({**_scored(fronts, search.reference), "warnings": warnings}),
    }


def _scored(fronts: dict[str, Front | None], reference: list[float] | None) -> dict[str, Any]:
    """The content of setups.json, in which a setup that has no front is null."""
    reference = reference or default_reference([front for front in fronts.values() if front])
    ideal = fronts[PERFECT]
    return {
        "reference": reference,
        "setups": {
            name: front
            and {
                "hypervolume": hypervolume(front, reference),
                "igd": igd(front, ideal) if ideal else None,
                "front": front.pack(),
            }
            for name, front in fronts.items()
        },
    }
