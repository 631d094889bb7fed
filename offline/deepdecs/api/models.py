"""The operations that take a model and matrices directly, without a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.io.files import locked, refuse_to_overwrite
from deepdecs.io.matrices import read_matrices, warn_about_class_order
from deepdecs.model.language.source import Value, read_source, with_constants, with_ranges
from deepdecs.model.method.roles import class_mix, turn_warnings
from deepdecs.model.queries.check import Property, read_properties
from deepdecs.pipeline.measured_model import ConstraintSpec, MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.setups import Setups
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.results.front import CHECKPOINT, FRONT_FILES, Front, keeping_partial_front, save_front
from deepdecs.synthesis.search.strategy import DEFAULT_BUDGET, SearchOptions
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError


def augment(
    model: Path | str, matrices: Path | str, out: Path | str, *, constants: Mapping[str, Value] | None = None
) -> None:
    """Write the model of the system that perceives as `matrices` say. It loads in Storm and in PRISM."""
    refuse_to_overwrite([Path(out)], [Path(model), Path(matrices)])
    measured_model = _with_matrices(
        MeasuredModel(with_constants(read_source(Path(model)), constants or {})), Path(matrices)
    )
    write_atomically(Path(out), measured_model.program.source.text.rstrip() + "\n")


def synthesise(
    model: Path | str,
    *,
    matrices: Path | str | None = None,
    objectives: Sequence[tuple[str, str]] = (),
    require: Sequence[str] = (),
    properties: Path | str | None = None,
    constants: Mapping[str, Value] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    grid: float | None = None,
    budget: float = DEFAULT_BUDGET,
    seed: int = 0,
    confidence: float | None = None,
    cluster: str | None = None,
    out: Path | str | None = None,
) -> Front:
    """The Pareto front, also written to `out` if that is given. Each objective is ("max" or "min", query).

    Raises InfeasibleError if no controller meets the constraints.
    """
    if confidence is not None and not (matrices and 0 < confidence < 1):
        raise InputError("a confidence lies between 0 and 1, and needs the matrices whose counts it is about")
    if wrong := [direction for direction, _ in objectives if direction not in ("max", "min")]:
        raise InputError(f"an objective's direction is 'max' or 'min', not '{wrong[0]}'")
    folder = Path(out) if out else None
    if folder:
        refuse_to_overwrite(
            [folder / name for name in FRONT_FILES], [Path(path) for path in (model, matrices, properties) if path]
        )
    options = SearchOptions(grid, budget, seed, cluster, folder / CHECKPOINT if folder else None)
    source = read_source(Path(model))
    specs = [ObjectiveSpec(text, text, direction == "max") for direction, text in objectives]
    constraints = [ConstraintSpec(text) for text in require]
    if properties:
        source, listed = read_properties(Path(properties), source)
        _add_properties(listed, specs, constraints)
    measured_model = MeasuredModel(
        with_ranges(with_constants(source, constants or {}), ranges or {}), specs, constraints
    )
    if matrices:
        measured_model = _with_matrices(measured_model, Path(matrices))
    elif {"EnvironmentMonitor", "Controller", "Turn"} <= set(measured_model.perfect.modules):
        _warn_about_turns_if_any(measured_model)
    with locked(folder):
        with keeping_partial_front(folder):
            front = Setups(measured_model, options, confidence, compared=False).main_front()
        if folder:
            save_front(folder, front)
    return front


def _add_properties(listed: list[Property], objectives: list[ObjectiveSpec], constraints: list[ConstraintSpec]) -> None:
    for entry in listed:
        for kind, direction, limit in entry.directives:
            if kind == "objective":
                objectives.append(ObjectiveSpec(entry.name or entry.text, entry.text, direction == "max", entry.place))
            else:
                constraints.append(
                    ConstraintSpec(entry.text, entry.place, "<=" if direction == "max" else ">=", limit or 0.0)
                )
        if not entry.directives:
            constraints.append(ConstraintSpec(entry.text, entry.place))


def _with_matrices(model: MeasuredModel, matrices: Path) -> MeasuredModel:
    counts = read_matrices(matrices, len(model.roles.class_values))
    warn_about_class_order(matrices, counts, class_mix(model.perfect, model.roles))
    for warning in turn_warnings(model.perfect, model.roles):
        log.warning(warning)
    verifiers = [Grading(str(number), ["false", "true"]) for number in range(1, len(counts).bit_length())]
    return dataclasses.replace(model, evidence=Evidence(counts, verifiers))


def _warn_about_turns_if_any(model: MeasuredModel) -> None:
    try:
        roles = model.roles
    except InputError:
        return  # any parametric model may be searched, whatever its modules are called
    for warning in turn_warnings(model.perfect, roles):
        log.warning(warning)
