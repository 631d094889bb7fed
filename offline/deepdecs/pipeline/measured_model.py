"""One model, its requirements, and what was measured: all that synthesis and the bounds work on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import ModelText, with_constants
from deepdecs.model.method.augmentation import Augmented, Perception, augment_program, with_measured_world
from deepdecs.model.method.context import Context
from deepdecs.model.method.decisions import DecisionTable
from deepdecs.model.method.roles import RoleNames, Roles, find_roles
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.quantify.evidence import ContextCounts, Evidence
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.requirements import Objective, Requirements
from deepdecs.synthesis.search.strategy import SearchOptions, find_front
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.errors import InputError

# Intervals, contexts and bundles bring SciPy and the networks. They are imported where used, so that a synthesis
# without them starts at once.
if TYPE_CHECKING:
    from deepdecs.intervals.estimate import Thin
    from deepdecs.intervals.uncertain import Bounds, UncertainModel
    from deepdecs.quantify.contexts import ContextTable
    from deepdecs_ros.bundle.contents import Prediction

#: The name of the setup with perfect perception.
PERFECT = "perfect"
#: Gives a measured model's front. The last argument is the confidence at which its constraints must hold, if any.
OwnSearch = Callable[["MeasuredModel", SearchOptions, float | None], Front]


class ObjectiveSpec(NamedTuple):
    """An objective, before it is parsed."""

    name: str
    text: str
    maximise: bool
    place: str = ""


class ConstraintSpec(NamedTuple):
    """A constraint, before it is parsed. With a `relation`, the text asks for the value that `limit` bounds."""

    text: str
    place: str = ""
    relation: str = ""
    limit: float = 0.0


@dataclass(frozen=True)
class MeasuredModel:
    """Without `evidence`, the model is searched as it stands. `source` leaves the measured constants undefined."""

    source: ModelText
    objectives: Sequence[ObjectiveSpec] = ()
    constraints: Sequence[ConstraintSpec] = ()
    evidence: Evidence | None = None
    role_names: RoleNames = field(default_factory=RoleNames)
    safe_control: Mapping[str, int] | None = None
    #: An application's, which takes the place of the search over all controllers.
    own_search: OwnSearch | None = None
    class_names: Sequence[str] = ()  # for messages
    #: Verifiers that stay in the model, although the controller does not read them.
    ignored: tuple[str, ...] = ()

    @functools.cached_property
    def perfect(self) -> Program:
        """With perfect perception. What was measured stays as far as it depends on the world and not on the network."""
        if self.evidence is None:
            return self._written
        by_class = {name: one.by_class for name, one in self.evidence.samples.items() if one.by_situation}
        context, draws = Context(), []
        if self.evidence.tally and self.evidence.context.measured_classes:
            classes = len(self.roles.class_values)
            table = self._context_table(self.evidence.tally.without_errors(), (1, classes, classes))
            context, draws = table.context, table.draws
        return with_measured_world(self._written, self.roles, context, draws, by_class)

    @functools.cached_property
    def roles(self) -> Roles:
        return find_roles(self._written, self.role_names)

    @functools.cached_property
    def augmented(self) -> Augmented:
        """With every measured number at its estimate."""
        evidence, perception = self._measured(), self._perception()
        if evidence.context != Context():
            perception = dataclasses.replace(perception, draws=self._table(evidence).draws)
        return augment_program(self._written, self.roles, perception)

    @functools.cached_property
    def program(self) -> Program:
        """The model that is searched."""
        return self.augmented.program if self.evidence else self.perfect

    @functools.cached_property
    def requirements(self) -> Requirements:
        objectives = [
            Objective(spec.name, parse_query(self.program, spec.text, spec.place), spec.maximise)
            for spec in self.objectives
        ]
        return Requirements(objectives, [self._constraint(spec) for spec in self.constraints])

    @functools.cached_property
    def uncertain(self) -> UncertainModel:
        """With every measured number left open, for the intervals."""
        from deepdecs.intervals.region import MeasuredNumbers
        from deepdecs.intervals.uncertain import UncertainModel

        evidence = self._measured()
        model = augment_program(parse_program(self.source), self.roles, self._perception(), estimates=evidence.samples)
        queries = [parse_query(model.program, query.text) for query in self.requirements.queries]
        return UncertainModel(
            model,
            queries,
            evidence,
            lambda one: MeasuredNumbers(model, self.roles, one, self._table(one), self.class_names),
        )

    @functools.cached_property
    def open_cells(self) -> Augmented:
        """With p(k̂, v | k), and the constants that depend on the look, left as parameters."""
        return augment_program(self._written, self.roles, self._perception(), estimates=())

    @functools.cached_property
    def decisions(self) -> DecisionTable:
        """On the model with its counts left open, in which outcomes that the test set never gave occur too."""
        return DecisionTable(self.deployed.open_cells, self.roles)

    def undetermined(self, controller: Mapping[str, float]) -> set[Situation]:
        """The rows of the controller's table that had no part in its values."""
        if self.own_search:  # its candidates are whole tables
            return set()
        if self.ignored:
            return self.deployed.undetermined(controller)
        controlled = parse_program(with_constants(self.program.source, self.program.typed(controller)))
        forms = [parse_query(controlled, query.text).form for query in self.requirements.queries]
        return self.decisions.undetermined(controlled, forms)

    def with_verifiers(self, names: Sequence[str]) -> MeasuredModel:
        """As if only these had been measured."""
        return dataclasses.replace(self, evidence=self._measured().keeping(names), ignored=())

    def setup(self, names: Sequence[str]) -> MeasuredModel:
        """With a controller that reads only these verifiers, in the same world as that of any other setup.

        A context may hold the last outcome. Merging outcomes would then give another Markov chain, in which the same
        controller has other values, and so Theorem 4 would fail.
        """
        evidence = self._measured()
        if not evidence.context.width:
            return self.with_verifiers(names)
        return dataclasses.replace(self, ignored=tuple(one.name for one in evidence.verifiers if one.name not in names))

    @functools.cached_property
    def deployed(self) -> MeasuredModel:
        """Without the ignored verifiers, which the robot does not run. It has the same parameters."""
        if not self.ignored:
            return self
        return self.with_verifiers([one.name for one in self._measured().verifiers if one.name not in self.ignored])

    def with_perfect_perception(self) -> MeasuredModel:
        return dataclasses.replace(self, source=self.perfect.source, evidence=None)

    def front(self, options: SearchOptions, *, confidence: float | None = None, classes: Sequence[str] = ()) -> Front:
        """With a confidence, the front of the controllers whose constraints hold over their whole intervals."""
        if self.own_search:
            return self.own_search(self, options, confidence)
        if confidence is None or not self.constraints:
            return find_front(self.program, self.requirements, options)
        from deepdecs.intervals.robust import RobustConstraints, find_robust_front

        constraints = list(zip(self.requirements.constraints, self.requirements.constraint_rows, strict=True))
        names = classes or [str(value) for value in self.roles.class_values]
        robust = RobustConstraints(self.uncertain, constraints, confidence)
        return find_robust_front(self.program, self.requirements, options, robust, names)

    def predictions(
        self, front: Front, point: int, confidence: float, bounds: Bounds | None = None
    ) -> dict[str, Prediction]:
        """With the intervals of the confidence region, unless other `bounds` at that confidence are given."""
        from deepdecs_ros.bundle.contents import Prediction

        controller, bounds = front.controllers[point], bounds or self.uncertain.bounds_at(confidence)
        errors = self.uncertain.standard_errors(controller)
        return {
            spec.name: Prediction(
                spec.text,
                float(front.values[point, row]),
                *bounds(controller, row),
                float(errors[row]),
                self._measured().groups,
            )
            for row, spec in enumerate(self.objectives)
        }

    def predict_on(
        self, evidence: Evidence, controller: Mapping[str, float], confidence: float
    ) -> dict[str, Prediction]:
        """What a controller of this measured model achieves by other evidence, which had no part in choosing it.

        The controller keeps its table: a (k̂, v) that the model's own evidence never gave takes the safe action.
        Each interval holds at the confidence, and so do the bad ends of all of them together.
        """
        from deepdecs_ros.bundle.contents import Prediction

        each = 1 - (1 - confidence) * 2 / max(len(self.objectives), 2)
        estimates = self._filled_with(evidence).estimates(controller, range(len(self.objectives)), each)
        return {
            spec.name: Prediction(spec.text, *estimate, evidence.groups)
            for spec, estimate in zip(self.objectives, estimates, strict=True)
        }

    def thin(self, controller: Mapping[str, float], evidence: Evidence | None = None) -> list[Thin]:
        """The contexts and situations with few samples that the controller's values lean on, the heaviest first."""
        return (self._filled_with(evidence) if evidence else self.uncertain).thin(controller)

    @functools.cached_property
    def _written(self) -> Program:
        """The model as the user wrote it, with each measured constant at its overall mean."""
        samples = self.evidence.samples if self.evidence else {}
        means = {name: float(one.overall.means) for name, one in samples.items()}
        return parse_program(with_constants(self.source, means))

    def _table(self, evidence: Evidence) -> ContextTable:
        return self._context_table(evidence.tally or ContextCounts.of_counts(evidence.counts), evidence.counts.shape)

    def _context_table(self, tally: ContextCounts, shape: tuple[int, ...]) -> ContextTable:
        from deepdecs.quantify.contexts import context_table

        return context_table(self._written, self.roles, tally, shape)

    def _filled_with(self, evidence: Evidence) -> UncertainModel:
        def form(one: Evidence) -> object:
            return one.counts.shape, one.context, {name: sample.sums.shape for name, sample in one.samples.items()}

        if form(evidence) != form(self._measured()):
            raise ValueError(
                "the evidence must have the classes, verifiers, context and constants of the measured model's own"
            )
        return self.uncertain.filled_with(evidence)

    def _measured(self) -> Evidence:
        if self.evidence is None:
            raise ValueError("this needs confusion counts")
        return self.evidence

    def _perception(self) -> Perception:
        evidence = self._measured()
        notes = [f"verifier {one.name}" + (f" ({one.caveat})" if one.caveat else "") for one in evidence.verifiers]
        by_outcome = {name: sample.means for name, sample in evidence.samples.items() if sample.by_outcome}
        ignored = tuple(number for number, one in enumerate(evidence.verifiers) if one.name in self.ignored)
        return Perception(
            evidence.counts, evidence.grades, notes, by_outcome, self.safe_control, evidence.context, ignored=ignored
        )

    def _constraint(self, spec: ConstraintSpec) -> Query:
        query = parse_query(self.program, spec.text, spec.place)
        if bool(spec.relation) == bool(query.relation):
            cure = (
                "or an //objective or //constraint comment above it, but not both"
                if spec.place
                else "or else make it an objective"
            )
            raise InputError(
                f"{spec.place or self.source.name}: `{spec.text}` needs a threshold, as in P>=0.9 [...], {cure}"
            )
        return bounded_by(query, spec.relation, spec.limit) if spec.relation else query


def bounded_by(query: Query, relation: str, limit: float) -> Query:
    """The constraint that the query's value stands in this relation to the limit."""
    return dataclasses.replace(
        query, text=query.text.replace("=?", f"{relation}{limit!r}", 1), relation=relation, threshold=limit
    )
