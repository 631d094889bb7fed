"""From a picked controller to its bundle."""

import dataclasses
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata

import numpy as np

from deepdecs.model.language.expressions import names
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import ModelText, with_constants
from deepdecs.model.method.augmentation import Augmented
from deepdecs.model.method.decisions import DecisionTable
from deepdecs.model.method.roles import RoleNames, class_mix, find_roles
from deepdecs.model.queries.pctl import parse_query
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.pipeline.modelling import controls_of
from deepdecs.pipeline.monitor_terms import Terms
from deepdecs.quantify.evidence import Evidence
from deepdecs.study.schema import Study
from deepdecs.study.sections import BinsConfig, Runtime
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.search.problem import Rechecker
from deepdecs_ros import __version__
from deepdecs_ros.bundle.contents import FORMAT, Bundle, ClassMix, Prediction, pack_perceiver
from deepdecs_ros.bundle.promises import Limit, Promise
from deepdecs_ros.control.policy import Action, Bins, Policy
from deepdecs_ros.errors import InfeasibleError, InputError, suggest
from deepdecs_ros.perception.perceiver import Perceiver

DEFAULT_CONFIDENCE = 0.95
_LIBRARIES = (
    "numpy",
    "scipy",
    "stormpy",
    "numba",
    "pymoo",
    "keras",
    "tensorflow",
    "tensorflow-cpu",
    "onnxruntime",
    "Box2D",
)


class PolicyMaker:
    """Turns any controller of a measured model into the table that the controller node runs."""

    def __init__(self, study: Study, model: MeasuredModel, evidence: Evidence) -> None:
        if study.runtime is None:
            raise InputError("a bundle needs the study's `runtime` section, which names the safe action")
        self._study, self._evidence = study, evidence
        self._runtime: Runtime = study.runtime
        self._table, self._program = model.decisions, model.perfect
        self._names = {tuple(control.values()): name for name, control in controls_of(study, model).items()}

    def policy(self, controller: Mapping[str, float]) -> Policy:
        """`controller` gives each of the model's parameters its value."""
        table, runtime = self._table, self._runtime
        rows = table.choices(controller)
        # The study's named actions are all there, chosen or not: a fault may force the safe one.
        chosen = [control for row in rows.values() for control in row]
        actions = {control: self._action(control) for control in [*self._names, *chosen]}
        return Policy(
            self._study.classes,
            self._evidence.verifiers,
            table.state_names,
            table.initial_memory,
            {action.name: action for action in actions.values()},
            runtime.safe_action,
            runtime.clear_action,
            {situation: {actions[control].name: p for control, p in row.items()} for situation, row in rows.items()},
            bins={name: self._bins(name, config) for name, config in runtime.state.items()},
        )

    def _bins(self, name: str, config: BinsConfig) -> Bins:
        """By default, the bins are the variable's values in rising order."""
        read, program = self._table.state_names, self._program
        if name not in read:
            raise InputError(f"runtime.state: the controller reads no variable '{name}'{suggest(name, read)}")
        low, high = (int(program.resolve(end)) for end in (program.variables[name].low, program.variables[name].high))
        values = config.values or list(range(low, high + 1))
        if len(values) != len(config.edges) + 1:
            raise InputError(f"runtime.state.{name}: give {high - low} edges for {low}..{high}, or list `values`")
        if not low <= min(values) <= max(values) <= high:
            raise InputError(f"runtime.state.{name}: `values` must lie in {low}..{high}")
        return Bins(config.source or name, list(config.edges), values)

    def _action(self, control: tuple[int, ...]) -> Action:
        """Values of c that the study gives no name are named by themselves."""
        values = dict(zip(self._table.control_names, control, strict=True))
        name = self._names.get(control) or " & ".join(f"{key}={str(value).lower()}" for key, value in values.items())
        hold = (self._runtime.actions[name].hold if control in self._names else None) or self._runtime.hold
        if hold is None:
            raise InputError(f"runtime: say for how many seconds '{name}' holds until the next decision, under `hold`")
        return Action(name, values, hold, self._runtime.share_of(name))


@dataclass(frozen=True)
class Picked:
    """A point of one setup's front, and all else of that setup that goes into its bundle."""

    study: Study
    setup: str
    model: MeasuredModel
    evidence: Evidence
    perceiver: Perceiver | None
    front: Front
    point: int  # from 0
    by_rule: bool
    checksums: dict[str, str]  # of the study's files

    @property
    def controller(self) -> dict[str, float]:
        return self.front.controllers[self.point]

    def with_safe_parameters(self) -> "Picked":
        """With the safe action in the parameters of unvisited rows too, so that intervals are those of the table."""
        model, controllers = self.model, list(self.front.controllers)
        if not model.safe_control:
            return self
        safe, unvisited = tuple(model.safe_control.values()), model.undetermined(self.controller)
        controllers[self.point] = model.decisions.choosing(safe, unvisited, self.controller)
        return dataclasses.replace(self, front=dataclasses.replace(self.front, controllers=controllers))

    @property
    def confidence(self) -> float:
        return self.study.search.confidence or DEFAULT_CONFIDENCE

    @property
    def policy(self) -> Policy:
        policy = PolicyMaker(self.study, self.model, self.evidence).policy(self.controller)
        return policy.safe_in(self.model.undetermined(self.controller))


def make_bundle(picked: Picked, predictions: dict[str, Prediction], terms: Sequence[Terms]) -> Bundle:
    """`predictions` are by objective, and `terms` are the monitor's for each query. Storm checks the point first."""
    study, model, evidence = picked.study, picked.model, picked.evidence
    values = picked.front.values[picked.point]
    if not Rechecker(model.program, model.requirements).confirm(picked.controller, values):
        raise InfeasibleError(f"point {picked.point + 1} misses a constraint in Storm's exact arithmetic")
    provenance = {
        "study": study.name,
        "seed": study.seed,
        "setup": picked.setup,
        "point": picked.point + 1,
        "picked_by_rule": picked.by_rule,
        "sha256": picked.checksums,
        "parameters": picked.controller,
        "search": picked.front.method,
        "objectives": list(study.requirements.objectives),
        "constraints": study.requirements.constraints,
        "constraints_assured": bool(study.search.confidence),
        "model": model.program.source.text,
        "versions": _versions(),
    }
    return Bundle(
        picked.policy,
        evidence.counts,
        pack_perceiver(picked.perceiver) if picked.perceiver else {},
        predictions,
        picked.confidence,
        study.simulation.compared if study.simulation else {},
        _class_mix(model, evidence),
        provenance,
        promises=_promises(picked, terms),
    )


def with_safe_unvisited_rows(bundle: Bundle) -> Bundle:
    """A bundle of format 1 to 3, with the safe action in the rows that its stored augmented model never visits."""
    origin, policy = bundle.provenance, bundle.policy
    program = parse_program(ModelText.of("the bundle's model", origin["model"]))
    # Augmenting declares k̂ and then the verifiers' variables right after the class.
    variables = list(program.variables)
    at = next(at for at in range(1, len(variables)) if variables[at].rstrip("_") == f"{variables[at - 1]}_hat")
    controller = program.variables[next(iter(policy.actions[policy.safe_action].control))].module
    roles = find_roles(program, RoleNames(controller=controller, class_variable=variables[at - 1]))
    grades = variables[at + 1 :][: len(policy.verifiers)]
    table = DecisionTable(Augmented(program, variables[at], grades, np.empty(0), {}, []), roles)
    if table.state_names != policy.state_names:
        raise InputError("its model does not show which rows are visited; make it again with `deepdecs select`")
    controlled = parse_program(with_constants(program.source, program.typed(origin["parameters"])))
    texts = [*(one.query for one in bundle.predictions.values()), *origin["constraints"]]
    unvisited = table.undetermined(controlled, [parse_query(controlled, text).form for text in texts])
    # Rows that only an error which the test set never made leads to are not in the stored model at all.
    unvisited |= policy.table.keys() - table.choices(origin["parameters"]).keys()
    return dataclasses.replace(bundle, policy=policy.safe_in(unvisited), format=FORMAT)


def _promises(picked: Picked, found: Sequence[Terms]) -> dict[str, Promise]:
    """One for each objective, by its name, and for each other value that is constrained, by the constraint's text."""
    requirements, pick = picked.model.requirements, picked.study.pick
    queries, objectives = requirements.queries, requirements.objectives
    promises = {}
    for row, (query, (terms, value, why_not)) in enumerate(zip(queries, found, strict=True)):
        objective = objectives[row] if row < len(objectives) else None
        name, maximise = (objective.name, objective.maximise) if objective else (query.text, None)
        limits = [
            Limit(f"the constraint {constraint.text}", constraint.threshold, constraint.is_upper_bound)
            for constraint, its_row in zip(requirements.constraints, requirements.constraint_rows, strict=True)
            if its_row == row
        ]
        for upper, named in ((False, pick.at_least), (True, pick.at_most)):
            if picked.by_rule and name in named:
                limits.append(Limit("the limit that it was picked by", float(named[name]), upper))
        promises[name] = Promise(value, query.reward is None, maximise, tuple(limits), terms, why_not)
    return promises


def _class_mix(model: MeasuredModel, evidence: Evidence) -> ClassMix | None:
    """It is only as certain as the smallest sample behind any constant that the environment's module uses."""
    program, shares = model.perfect, class_mix(model.perfect, model.roles)
    used = names(*(e for command in program.modules[model.roles.monitor] for e in command.expressions))
    for _ in program.constants:  # constants are defined by others, at most this deep
        used |= names(*(program.constants[name] for name in used & set(program.constants)))
    sizes = [int(sample.overall.sums[0]) for name, sample in evidence.samples.items() if name in used]
    return ClassMix(shares, min(sizes, default=None)) if shares else None


def _versions() -> dict[str, str]:
    found = {name: one.version for name in _LIBRARIES for one in metadata.distributions(name=name)}
    return {"deepdecs_ros": __version__, "python": platform.python_version(), **found}
