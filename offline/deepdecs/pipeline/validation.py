"""Validating any bundle in a closed loop: its predictions against episodes of the plant, fed with real inputs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from deepdecs.feedback import progress
from deepdecs.io.datasets import Columns, Dataset, open_dataset
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import ModelText
from deepdecs.model.method.roles import RoleNames, find_roles
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.modelling import looks_at_one_object
from deepdecs.pipeline.plant import ClosedLoop, Episodes, Inputs, Plant
from deepdecs.quantify.sequences import sequences_of
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.sim.verdict import AGREES, CANNOT_TELL, DISAGREES

EPISODES, NODE_EPISODES = 200_000, 3000
#: The chance of rejecting a right prediction, shared among the requirements.
_SIGNIFICANCE = 0.01
#: To agree, a check must have had a 4 in 5 chance of finding an error of this factor.
_FACTOR, _POWER = 3, 0.8
_MAX_STEPS = 50_000  # of an episode
_STEP_BUDGET = 20_000_000  # of all episodes, unless their number is given
_TRIAL_EPISODES, _BATCHES = 500, 40


class Requirement(NamedTuple):
    """An objective or a constrained value. Each limit is a threshold, and whether it is an upper one."""

    name: str
    prediction: Prediction
    limits: list[tuple[float, bool]]


@dataclass(frozen=True)
class Comparison:
    name: str
    conclusion: str
    is_probability: bool
    predicted: float
    predicted_interval: tuple[float, float]
    observed: float = math.nan
    observed_interval: tuple[float, float] = (math.nan, math.nan)
    reason: str = ""  # for any conclusion but agreement

    def describe(self) -> str:
        def shown(value: float, interval: tuple[float, float]) -> str:
            return f"{value:.4g} ({interval[0]:.4g} to {interval[1]:.4g})"

        figures = f"predicted {shown(self.predicted, self.predicted_interval)}, "
        figures += f"observed {shown(self.observed, self.observed_interval)}: "
        reason = f", because {self.reason}" if self.reason else ""
        return f"{self.name}: {'' if math.isnan(self.observed) else figures}{self.conclusion}{reason}"


@dataclass(frozen=True)
class LoopValidation:
    """What a closed loop found for each of a bundle's requirements."""

    bundle: str
    method: str  # completes "in N episodes"
    episodes: int
    comparisons: list[Comparison]
    notes: list[str]
    wrong_decisions: int = 0  # of the ROS nodes, which the table does not allow
    requested: int = 0  # the episodes that the user asked for, if any

    @property
    def conclusion(self) -> str:
        found = {one.conclusion for one in self.comparisons} | ({DISAGREES} if self.wrong_decisions else set())
        return next(one for one in (DISAGREES, CANNOT_TELL, AGREES) if one in found)

    @property
    def agrees(self) -> bool:
        return self.conclusion == AGREES

    def describe(self) -> str:
        heading = f"Closed loop: {self.conclusion.upper()}, in {self.episodes:,} episodes {self.method}"
        lines = [*(one.describe() for one in self.comparisons), *(f"note: {note}" for note in self.notes)]
        return "\n  ".join([heading, *lines])

    def pack(self) -> dict[str, Any]:
        return {"conclusion": self.conclusion, "agrees": self.agrees, **dataclasses.asdict(self)}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "LoopValidation":
        def comparison(entry: Mapping[str, Any]) -> Comparison:
            numbers: dict[str, Any] = {key: float(entry[key]) for key in ("predicted", "observed")}
            ends: dict[str, Any] = {f"{key}_interval": tuple(map(float, entry[f"{key}_interval"])) for key in numbers}
            return Comparison(**{**entry, **numbers, **ends})

        fields = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
        return cls(**{**fields, "comparisons": [comparison(one) for one in stored["comparisons"]]})


def plant_record(picked: Picked, predictions: Mapping[str, Prediction], test: Dataset | None) -> dict[str, Any]:
    """What a bundle must hold to be validated without its study."""
    model, data, controller = picked.model, picked.study.data, picked.controller
    requirements, uncertain, names = model.requirements, model.uncertain, list(predictions)
    entries = []
    for row, query in enumerate(requirements.queries):
        if row < len(names):
            prediction = predictions[names[row]]
        elif uncertain.has_interval(row):
            (estimate,) = uncertain.estimates(controller, [row], picked.confidence)
            interval = uncertain.bounds_at(picked.confidence)(controller, row)
            prediction = Prediction(query.text, estimate.value, *interval, estimate.standard_error)
        else:
            prediction = Prediction(query.text, math.nan, -math.inf, math.inf, 0.0)
        constraints = zip(requirements.constraints, requirements.constraint_rows, strict=True)
        limits = [[one.threshold, one.is_upper_bound] for one, its_row in constraints if its_row == row]
        entries.append({"name": names[row] if row < len(names) else query.text, "limits": limits, **prediction.pack()})
    return {
        "model": model.perfect.source.text,
        "roles": dataclasses.asdict(model.role_names),
        "requirements": entries,
        "looks": looks_at_one_object(picked.study),
        "sequences": bool(picked.evidence.context.run_length),
        "context": data.context.variables if data.context else {},
        "follows_last": bool(data.context and data.context.last),
        "columns": {"label": data.label, "features": data.features, "group": data.group},
        "feature_names": list(test.feature_names) if test else [],
    }


def open_test_set(bundle: Bundle, path: Path) -> Dataset:
    """Read as the study's own test set was, with its columns in the network's order."""
    record = bundle.provenance["plant"]
    columns = Columns(**record["columns"], context=list(record["context"].values()))
    data, expected = open_dataset(path, bundle.policy.classes, columns), record["feature_names"]
    if expected and data.feature_names and list(data.feature_names) != expected:
        return open_dataset(path, bundle.policy.classes, dataclasses.replace(columns, features=expected))
    return data


def validate(
    bundle: Bundle, test: Dataset | None, *, is_new: bool, episodes: int | None, seed: int, nodes: Path | None = None
) -> LoopValidation:
    """Without `test`, looks are drawn from the bundle's counts. It `is_new` unless the prediction was made from it.

    With `nodes`, the bundle's file, each decision is taken by the ROS nodes.
    """
    record, random = bundle.provenance["plant"], np.random.default_rng(seed)
    program = parse_program(ModelText.of("the bundle's model", record["model"]))
    requirements = [Requirement(one["name"], Prediction.unpack(one), one["limits"]) for one in record["requirements"]]
    queries: dict[str, Query] = {}
    for requirement in requirements:
        try:
            query = parse_query(program, requirement.prediction.query)
        except InputError:  # it names a prediction or a verifier, which the plant does not have
            continue
        if query.form:
            queries[requirement.name] = query
    design = {name: value for name, value in bundle.provenance["parameters"].items() if name in program.parameters}
    roles = find_roles(program, RoleNames(**record["roles"]))
    plant = Plant(program, roles, bundle.policy, program.typed(design), always_continues=record["follows_last"])
    inputs = _perceived(bundle, test, list(record["context"].values())) if test else _counted(bundle.counts)
    looks = len(inputs.labels) if record["follows_last"] else record["looks"]
    loop = ClosedLoop(plant, list(queries.values()), inputs, list(record["context"]), looks)

    trial = loop.run(_TRIAL_EPISODES, random, _MAX_STEPS)
    affordable = max(_STEP_BUDGET * _TRIAL_EPISODES // max(trial.steps, 1), _TRIAL_EPISODES)
    count = min(EPISODES, affordable) if nodes or not episodes else episodes
    if nodes:
        assert test
        episodes = episodes or max(min(NODE_EPISODES, 5 * NODE_EPISODES * _TRIAL_EPISODES // max(trial.looks, 1)), 2)
        run = _through_nodes(loop, nodes, bundle, test, inputs, episodes, random)
    else:
        run = loop.run(count, random, _MAX_STEPS)
    data_variances = _data_variances(loop, inputs, count, random) if is_new else np.zeros(len(queries))

    notes, why_inconclusive = _limitations(record, inputs, run, test, is_new)
    z = float(-ndtri(_SIGNIFICANCE / 2 / max(len(queries), 1)))
    # If the prediction is right, a new set scatters as the old one did, in proportion to its size.
    sizes = bundle.counts.sum(axis=(0, 2)) / np.bincount(inputs.labels, inputs.weights)
    comparisons = []
    for requirement in requirements:
        name, predicted = requirement.name, requirement.prediction
        base = Comparison(name, CANNOT_TELL, False, predicted.value, (predicted.low, predicted.high))
        if name not in queries:
            comparisons.append(dataclasses.replace(base, reason="single episodes of the plant do not decide its query"))
            continue
        row, base = list(queries).index(name), dataclasses.replace(base, is_probability=queries[name].reward is None)
        variance = max(data_variances[row], predicted.standard_error**2 * sizes.max()) if is_new else None
        found = _compared(base, requirement, run.values[row], variance, z, bundle.confidence)
        comparisons.append(
            dataclasses.replace(found, conclusion=CANNOT_TELL, reason=why_inconclusive) if why_inconclusive else found
        )
    source = f"with the {len(test.labels):,} inputs of {test.path.name}" if test else "with the bundle's counts"
    method = source + " through the ROS nodes" * bool(nodes)
    return LoopValidation(bundle.id, method, run.values.shape[1], comparisons, notes, run.wrong_decisions)


def _perceived(bundle: Bundle, test: Dataset, context: Sequence[str]) -> Inputs:
    perceiver, percepts = bundle.perceiver(), []
    with progress("perceiving", len(test.labels)) as advance:
        for batch in test.batches():
            try:
                predicted, outcomes = perceiver.perceive(batch)
            except InputError as error:
                raise InputError(f"{test.path}: {error}") from None
            percepts.append(outcomes * len(bundle.policy.classes) + predicted)
            advance(len(predicted))
    sequences = sequences_of(test.labels, test.groups)
    rows = sequences.rows
    groups = rows if test.groups is None else np.unique(test.groups, return_inverse=True)[1][rows]
    values = np.array([test.context[column] for column in context], dtype=int).reshape(len(context), len(rows))
    return Inputs(
        sequences, test.labels[rows], np.concatenate(percepts)[rows], groups, values.T[rows], np.ones(len(rows))
    )


def _counted(counts: Array) -> Inputs:
    """A row for each cell of the confusion counts."""
    outcomes, true, predicted = np.nonzero(counts)
    percepts, rows = outcomes * counts.shape[1] + predicted, np.arange(len(true))
    no_context = np.zeros((len(true), 0), dtype=int)
    return Inputs(sequences_of(true, None), true, percepts, rows, no_context, counts[counts > 0].astype(float))


def _through_nodes(
    loop: ClosedLoop, path: Path, bundle: Bundle, test: Dataset, inputs: Inputs, count: int, random: np.random.Generator
) -> Episodes:
    with optional_imports():
        from deepdecs_ros.nodes.composition import Composition, DecisionClient
    perceiver = bundle.perceiver()
    images = [image for batch in test.batches() for image in perceiver.as_images(batch)]
    runs = []
    with Composition() as composition, progress("simulating", count) as advance:
        client = DecisionClient(composition, path, seed=int(random.integers(2**31 - 1)))

        def decide(state: tuple[int, ...], row: int) -> str:
            return client.decide(images[inputs.sequences.rows[row]], state).action

        for _ in range(count):
            client.restart()
            runs.append(loop.run(1, random, _MAX_STEPS, decide=decide))
            advance(1)
    values, *totals = zip(*runs, strict=True)
    return Episodes(np.hstack(values), *map(sum, totals))


def _data_variances(loop: ClosedLoop, inputs: Inputs, count: int, random: np.random.Generator) -> Array:
    """How much each query's value scatters with the choice of the test set: that of random halves of its groups."""
    kept = random.random((_BATCHES, inputs.groups.max() + 1)) < 0.5
    size = max(count // _BATCHES, 2)
    values = loop.run(size * _BATCHES, random, _MAX_STEPS, kept_groups=kept).values.reshape(-1, size, _BATCHES)
    values = np.where(np.isfinite(values), values, 0)
    return np.asarray(values.mean(axis=1).var(axis=1, ddof=1) - values.var(axis=1, ddof=1).mean(axis=1) / size)


def _limitations(
    record: Mapping[str, Any], inputs: Inputs, run: Episodes, test: Dataset | None, is_new: bool
) -> tuple[list[str], str]:
    """What the check does not show, and the reason if it shows nothing at all."""
    notes, why_inconclusive, has_sequences = [], "", inputs.sequences.length.max() > 1
    if not is_new:
        origin = "these inputs" if test else "these counts"
        notes.append(
            f"the prediction was made from {origin}, so this checks the model, and not whether they are typical"
        )
    if record["looks"] > 1 and not has_sequences:
        notes.append("the data has no sequences, so repeated looks at one object were drawn independently")
        why_inconclusive = "the prediction is for sequences, and this test set names no groups" * record["sequences"]
    if (share := run.past_the_end / max(run.looks, 1)) > 0.01:
        notes.append(f"{share:.0%} of the looks went past the end of their sequence, and went on in a similar one")
        why_inconclusive = "the sequences are much shorter than the model's encounters" * (share > 0.2)
    if run.wrong_decisions:
        notes.append(f"the nodes took {run.wrong_decisions:,} decisions that the bundle's table does not allow")
    return notes, why_inconclusive


def _compared(
    base: Comparison, requirement: Requirement, values: Array, data_variance: float | None, z: float, confidence: float
) -> Comparison:
    """A normal test on the errors of the prediction, of the episodes and of a new test set.

    With no `data_variance` the set is the prediction's own. Their sampling errors then cancel, so a difference beyond
    the episodes' error is the model's. One standard error of the prediction is allowed for that.
    """
    predicted, count = requirement.prediction, len(values)
    if np.isnan(values).any():
        return dataclasses.replace(base, reason=f"some episodes did not end within {_MAX_STEPS:,} steps")
    observed = float(values.mean())
    if not math.isfinite(observed + predicted.value):
        found = dataclasses.replace(base, observed=observed, observed_interval=(observed, observed))
        if observed == predicted.value:
            return dataclasses.replace(found, conclusion=AGREES)
        if math.isfinite(observed):
            return dataclasses.replace(found, reason="the model has episodes that never end, and none occurred")
        return dataclasses.replace(found, conclusion=DISAGREES, reason="some episodes can never reach the goal")
    scale, spread = abs(predicted.value), float(values.var()) if count > 1 else math.inf
    if base.is_probability:
        scale, spread = min(scale, 1 - scale), max(spread, scale * (1 - scale))
    own_variance, tail = spread / count + (data_variance or 0), float(-ndtri((1 - confidence) / 2))
    error, allowed = math.sqrt(own_variance + predicted.standard_error**2), 0.0
    if data_variance is None:
        error, allowed = math.sqrt(own_variance), predicted.standard_error
    # A count of zero has no variance, but still allows about tail² events.
    reach = tail * math.sqrt(own_variance) + base.is_probability * tail**2 / count
    interval = np.clip([observed - reach, observed + reach], *((0, 1) if base.is_probability else (-np.inf, np.inf)))
    found = dataclasses.replace(base, observed=observed, observed_interval=tuple(interval.tolist()))
    if abs(observed - predicted.value) > z * error + allowed + 1e-9 * abs(predicted.value):
        if any(observed > limit if is_upper else observed < limit for limit, is_upper in requirement.limits):
            return dataclasses.replace(found, conclusion=DISAGREES, reason="a constraint is broken")
        if not predicted.low <= observed <= predicted.high:
            return dataclasses.replace(found, conclusion=DISAGREES, reason="it lies outside the predicted interval")
        return dataclasses.replace(found, reason="it differs from the estimate, though within the predicted interval")
    if (margin := (z + ndtri(_POWER)) * error + allowed) > (_FACTOR - 1) * scale + 1e-12:
        size = f"a factor of {1 + margin / scale:.2g}" if scale > 1e-12 else f"{margin:.2g}"
        return dataclasses.replace(found, reason=f"an error of {size} would have passed too")
    return dataclasses.replace(found, conclusion=AGREES)
