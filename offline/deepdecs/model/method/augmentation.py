"""From a perfect-perception model to the model of a system that sees through the network (stage 2 of the paper).

The monitor's and the controller's commands are written anew from Storm's parse. The rest of the text is kept.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from deepdecs.model.language.expressions import Expression, fold, is_literal, names, substitute, to_text
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Command, Program, Update
from deepdecs.model.language.source import Edit, Source, tokenise
from deepdecs.model.method.context import CaseTests, Context, Draw, equals
from deepdecs.model.method.roles import Roles
from deepdecs.model.method.writing import (
    command_text,
    decimal_text,
    formula_text,
    indented,
    other_assignments,
    replacing,
)
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.outcomes import outcome_values


@dataclass(frozen=True)
class Perception:
    """How the network and the verifiers behave."""

    counts: Array  # (outcomes, true class, predicted class)
    grades: tuple[int, ...]
    notes: Sequence[str] = ()  # a comment for each verifier
    #: Constants whose value depends on the last look, each as (outcomes, predicted class) or shaped like the counts.
    by_outcome: Mapping[str, Array] = field(default_factory=dict)
    #: Control values for a (k̂, v) that the test set never gave. Without them, its parameters stay in charge.
    unseen_control: Mapping[str, int] | None = None
    context: Context = field(default_factory=Context)
    #: With any, the monitor gets a command for each. Without, it draws from the counts in every context.
    draws: Sequence[Draw] = ()


@dataclass(frozen=True)
class Augmented:
    program: Program
    predicted_variable: str
    grade_variables: list[str]
    cell_names: Array  # of the constants p(k̂, v | k), shaped like the counts
    by_outcome_names: dict[str, Array]
    #: For each outcome, the copy of each of the controller's parameters. They are empty with no verifier.
    parameter_copies: list[dict[str, str]]


def augment_program(
    program: Program, roles: Roles, perception: Perception, *, estimates: Collection[str] | None = None
) -> Augmented:
    """With `estimates` (undefined constants that were measured), all measured values are left as parameters."""
    return _Augmenter(program, roles, perception, estimates).run()


class _Augmenter:
    def __init__(
        self, program: Program, roles: Roles, perception: Perception, estimates: Collection[str] | None
    ) -> None:
        self._program, self._roles, self._perception = program, roles, perception
        self._symbolic = estimates is not None
        self._taken = {token.text for token in tokenise(program.source.text)}
        self._k, self._classes = roles.class_variable, roles.class_values
        self._outcomes = range(math.prod(perception.grades))
        self._predicted = self._fresh(f"{self._k}_hat")
        self._grade_names = [self._fresh(f"v{number}") for number in range(1, len(perception.grades) + 1)]
        self._cells = self._names_like(perception.counts, "p")
        self._by_outcome = {name: self._names_like(values, name) for name, values in perception.by_outcome.items()}
        self._own = [name for name in self._controllers_own() if name not in (estimates or ())]
        self._copies = [
            {name: self._fresh(f"{name}Verif{outcome}") for name in self._own} if perception.grades else {}
            for outcome in self._outcomes
        ]
        self._derived = {
            name: value for name, value in program.constant_values.items() if names(value) & set(self._copies[0])
        }

    def run(self) -> Augmented:
        source = self._program.source
        for block in source.named("module").values():
            if block.words[2] == "=" and {block.name, block.words[3]} & {self._roles.monitor, self._roles.controller}:
                raise InputError(
                    f"{source.place(block.start)}: the monitor and the controller cannot be renamed copies"
                )
        edited = source.edited(
            [*self._monitor_edits(source), *self._controller_edits(source), *self._constant_edits(source)]
        )
        domains = {copies.get(name, name): domain for name, domain in source.domains.items() for copies in self._copies}
        groups = {
            tuple(copies.get(name, name) for name in group): None
            for group in source.distributions
            for copies in self._copies
        }
        program = parse_program(dataclasses.replace(edited, domains=domains, distributions=tuple(groups)))
        return Augmented(program, self._predicted, self._grade_names, self._cells, self._by_outcome, self._copies)

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _names_like(self, values: Array, stem: str) -> Array:
        """A new constant for each entry of (outcomes, true class, predicted class) or (outcomes, predicted class)."""
        found = np.empty(values.shape, dtype=object)
        for place in np.ndindex(values.shape):
            outcome, *true, seen = place
            suffix = f"_v{outcome}" if self._perception.grades or not true else ""
            found[place] = self._fresh(f"{stem}{f'_{true[0] + 1}' if true else ''}_as_{seen + 1}{suffix}")
        return found

    def _controllers_own(self) -> list[str]:
        """A parameter that anything else reads cannot differ with the verifiers' outcome."""
        program, controller = self._program, self._roles.controller
        inside = [e for command in program.modules[controller] for e in command.expressions]
        outside = [e for command in program.commands if command.module != controller for e in command.expressions]
        outside += [e for items in program.rewards.values() for item in items for e in (item.guard, item.value)]
        outside += [
            e for variable in program.variables.values() for e in (variable.low, variable.high, variable.initial)
        ]
        outside += [word for label in program.source.named("label").values() for word in label.words]
        own = names(*map(program.resolve, inside)) - names(*map(program.resolve, outside))
        return [name for name in program.parameters if name in own]

    def _grade_values(self, outcome: int) -> list[tuple[str, Expression]]:
        grades = self._perception.grades
        values = outcome_values(outcome, grades)
        return [
            (name, bool(value) if count == 2 else value)
            for name, value, count in zip(self._grade_names, values, grades, strict=True)
        ]

    def _outcome_tests(self, outcome: int) -> list[Expression]:
        return [equals(name, value) for name, value in self._grade_values(outcome)]

    def _perceived_test(self, outcome: int, seen: int) -> Expression:
        return fold("&", equals(self._predicted, self._classes[seen]), *self._outcome_tests(outcome))

    def _perceiving(self, outcome: int, seen: int) -> tuple[tuple[str, Expression], ...]:
        """The assignments to k̂ and v."""
        return ((self._predicted, self._classes[seen]), *self._grade_values(outcome))

    def _monitor_edits(self, source: Source) -> Iterator[Edit]:
        block = source.named("module")[self._roles.monitor]
        if not self._perception.draws:
            yield Edit(block.start, block.start, self._cell_declarations())
        last = next(item for item in block.items if item.name == self._k)
        comment_end = source.text.find("\n", last.end)
        rest = source.text[last.end : comment_end].strip()
        at = comment_end if comment_end >= 0 and (not rest or rest.startswith("//")) else last.end
        added = "".join(f"\n{line}" for line in self._variable_declarations()) + ("" if at == comment_end else "\n")
        yield Edit(at, at, indented(source, last, added))
        for statement in source.statements:
            if statement.kind == "init":
                tests = to_text(fold("&", ("=", self._predicted, self._k), *self._outcome_tests(self._outcomes[-1])))
                yield Edit(
                    statement.start, statement.end, f"init ({' '.join(statement.words[1:-1])}) & {tests} endinit"
                )
        for command in self._program.modules[self._roles.monitor]:
            yield replacing(source, command.statement, "\n".join(self._looks(command)))

    def _looks(self, command: Command) -> Iterator[str]:
        """The lines that take the place of one command of the monitor."""
        perception = self._perception
        if not perception.draws:
            occurs = (perception.counts > 0) | self._symbolic
            yield command_text(command.action, command.guard, self._branches(command, np.where(occurs, self._cells, 0)))
            return
        perceived = [self._perceived_test(*place) for place in np.ndindex(len(self._outcomes), len(self._classes))]
        tests = CaseTests(self._program, self._roles, perception.context, perceived)
        for draw in perception.draws:
            guard = fold("&", command.guard, tests.guard(draw.case))
            yield f"// {draw.note}"
            yield command_text(command.action, guard, self._branches(command, draw.chances))

    def _branches(self, command: Command, chances: Array) -> list[Update]:
        """`chances` (outcomes, true class, predicted class) holds expressions, with 0 for what never occurs."""
        if not self._perception.context.measured_classes:
            return [split for update in command.updates for split in self._perceived(update, chances)]
        rest = other_assignments(command, self._k)
        return [
            Update(chance, (*rest, (self._k, self._classes[true]), *self._perceiving(outcome, seen)))
            for (outcome, true, seen), chance in np.ndenumerate(chances)
            if chance
        ]

    def _cell_declarations(self) -> str:
        counts = self._perception.counts
        lines = [
            "// p_i_as_j_vN: the share of class i's test inputs that were predicted as class j with outcome N.",
            "// Outcomes count up from 0, with the first verifier as the lowest digit.",
        ]
        for true, outcome, seen in np.ndindex(counts.shape[1], counts.shape[0], counts.shape[2]):
            value = "" if self._symbolic else f" = {counts[outcome, true, seen]}/{counts[:, true].sum()}"
            lines.append(f"const double {self._cells[outcome, true, seen]}{value};")
        return "\n".join([*lines, "", ""])

    def _variable_declarations(self) -> Iterator[str]:
        k, perception = self._program.variables[self._k], self._perception

        def declaration(name: str, low: Expression, high: Expression, initial: Expression, note: str) -> str:
            kind = "bool" if high is True else f"[{to_text(low)}..{to_text(high)}]"
            start = "" if k.initial is None else f" init {to_text(initial)}"
            return f"{name} : {kind}{start}; // {' '.join(note.split())}"

        yield declaration(self._predicted, k.low, k.high, k.initial, "the class that the network predicts")
        for number, (name, best) in enumerate(self._grade_values(self._outcomes[-1])):
            yield declaration(
                name, 0, best, best, perception.notes[number] if perception.notes else f"verifier {number + 1}"
            )

    def _perceived(self, update: Update, chances: Array) -> Iterator[Update]:
        """A branch of the monitor to a class k', split by each (k̂, v) with p(k̂, v | k')."""
        drawn = self._program.resolve(dict(update.assignments).get(self._k, self._k))
        possible = list(range(len(self._classes)))
        if is_literal(drawn):
            # A class out of range is a fault, which is found when the model is explored.
            possible = [self._classes.index(drawn) if drawn in self._classes else 0]
        for outcome, seen in np.ndindex(len(self._outcomes), len(self._classes)):
            if not any(chances[outcome, possible, seen]):
                continue
            chance = chances[outcome, possible[-1], seen]
            for true in reversed(possible[:-1]):
                chance = ("?", equals(drawn, self._classes[true]), chances[outcome, true, seen], chance)
            yield Update(fold("*", update.probability, chance), (*update.assignments, *self._perceiving(outcome, seen)))

    def _controller_edits(self, source: Source) -> Iterator[Edit]:
        for command in self._program.modules[self._roles.controller]:
            texts = [text for outcome in self._outcomes for text in self._decisions(command, outcome)]
            yield replacing(source, command.statement, "\n".join(texts))

    def _decisions(self, command: Command, outcome: int) -> Iterator[str]:
        copies, control = self._copies[outcome], self._perception.unseen_control
        renamed = {
            self._k: self._predicted,
            **copies,
            **{name: substitute(e, copies) for name, e in self._derived.items()},
        }
        guard, tests = substitute(command.guard, renamed), self._outcome_tests(outcome)
        updates = [
            Update(
                substitute(probability, renamed),
                tuple((name, substitute(value, renamed)) for name, value in assignments),
            )
            for probability, assignments in command.updates
        ]
        possible = [value for value in self._classes if self._may_hold(guard, {self._predicted: value})]
        unseen = [
            value for value in possible if not self._perception.counts[outcome, :, self._classes.index(value)].any()
        ]
        decides = self._may_hold(guard, {self._roles.turn_variable or "": 3})
        if not (control and unseen and decides):
            yield command_text(command.action, fold("&", guard, *tests), updates)
            return
        is_unseen = True if unseen == possible else fold("|", *(equals(self._predicted, value) for value in unseen))
        if is_unseen is not True:
            yield command_text(command.action, fold("&", guard, *tests, ("!", is_unseen)), updates)
        safe = [Update(1, tuple(control.items()))]
        yield "// Never seen in the test set, so the safe action:"
        yield command_text(command.action, fold("&", guard, *tests, is_unseen), safe)

    def _may_hold(self, guard: Expression, values: Mapping[str, Expression]) -> bool:
        return substitute(self._program.resolve(guard), values) is not False

    def _constant_edits(self, source: Source) -> Iterator[Edit]:
        constants = source.named("const")
        for name in self._copies[0]:
            kind = self._program.parameters[name]
            yield replacing(
                source, constants[name], "\n".join(f"const {kind} {copies[name]};" for copies in self._copies)
            )
        # What was defined from the controller's parameters is now written out in its commands.
        gone, formulas = {*self._copies[0], *self._derived}, source.named("formula")
        while more := {name for name, formula in formulas.items() if name not in gone and gone & set(formula.words)}:
            gone |= more
        yield from (replacing(source, (constants | formulas)[name], "") for name in gone - set(self._copies[0]))
        for name in self._by_outcome:
            yield replacing(source, constants[name], "\n".join(self._by_outcome_lines(name)))

    def _by_outcome_lines(self, name: str) -> Iterator[str]:
        """A constant for each kind of look, and a formula that takes the measured constant's name."""
        cells, values = self._by_outcome[name], self._perception.by_outcome[name]
        yield f"// {name}, measured for each {'class, ' if cells.ndim == 3 else ''}prediction and outcome"
        cases = []
        for place, cell in np.ndenumerate(cells):
            outcome, *true, seen = place
            yield f"const double {cell}{'' if self._symbolic else f' = {decimal_text(values.item(place))}'};"
            of_class = [equals(self._k, self._classes[one]) for one in true]
            cases.append((fold("&", *of_class, self._perceived_test(outcome, seen)), cell))
        yield formula_text(name, cases)
