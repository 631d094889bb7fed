"""From a perfect-perception model to that of a system that sees through the network (stage 2 of the paper).

Each move of the monitor to a class k' also draws k̂ and v, with the measured p(k̂, v | k'). The controller reads k̂ in
place of k, and has its own parameters for each outcome v. Their commands are rewritten; the rest of the text is kept.
"""

import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from deepdecs.model.language.expressions import Expression, fold, is_literal, names, substitute, to_text
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import GuardedCommand, Program, Update
from deepdecs.model.language.source import Edit, ModelText, Statement, tokenise
from deepdecs.model.method.context import Case, CaseTests, Context, Draw, equals, redraws_class
from deepdecs.model.method.roles import Roles
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values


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
    #: The verifiers, by number, that stay in the model although the controller does not read them.
    ignored: tuple[int, ...] = ()


class Vocabulary:
    """No new name clashes with one of the model's. With `symbolic`, the measured numbers get names and no values."""

    def __init__(self, program: Program, roles: Roles, perception: Perception, *, symbolic: bool) -> None:
        self.program, self.roles, self.perception, self.symbolic = program, roles, perception, symbolic
        self._taken = {token.text for token in tokenise(program.source.text)}
        self.k, self.classes = roles.class_variable, roles.class_values
        self.outcomes = range(math.prod(perception.grades))
        self.predicted = self.fresh(f"{self.k}_hat")
        self.grades = [self.fresh(f"v{number}") for number in range(1, len(perception.grades) + 1)]
        self.run = self.fresh("run") if perception.context.run_length else ""
        #: (outcomes, true class, predicted class): the constants p(k̂, v | k).
        self.cells = self._names_like(perception.counts, "p")
        self.by_outcome = {name: self._names_like(values, name) for name, values in perception.by_outcome.items()}

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def grade_values(self, outcome: int) -> list[tuple[str, Expression]]:
        """Each verifier's variable, with its value in this outcome. One with two grades is a truth."""
        counts = self.perception.grades
        return [
            (name, bool(value) if count == 2 else value)
            for name, value, count in zip(self.grades, outcome_values(outcome, counts), counts, strict=True)
        ]

    def outcome_tests(self, outcome: int) -> list[Expression]:
        return [equals(name, value) for name, value in self.grade_values(outcome)]

    def perceived_test(self, outcome: int, seen: int) -> Expression:
        """The condition that the last look gave this outcome and predicted this class, counted from 0."""
        return fold("&", equals(self.predicted, self.classes[seen]), *self.outcome_tests(outcome))

    def perceiving(self, outcome: int, seen: int) -> tuple[tuple[str, Expression], ...]:
        """The assignments to k̂ and v that make `perceived_test` true."""
        return ((self.predicted, self.classes[seen]), *self.grade_values(outcome))

    def _names_like(self, values: Array, stem: str) -> Array:
        """A new constant for each entry of (outcomes, true class, predicted class) or (outcomes, predicted class)."""
        found = np.empty(values.shape, dtype=object)
        for place in np.ndindex(values.shape):
            outcome, *true, seen = place
            of_class = f"_{true[0] + 1}" if true else ""
            of_outcome = f"_v{outcome}" if self.perception.grades or not true else ""
            found[place] = self.fresh(f"{stem}{of_class}_as_{seen + 1}{of_outcome}")
        return found


def indented(source: ModelText, statement: Statement, text: str) -> str:
    """The text, with each new line indented as the statement is."""
    line = source.text[source.text.rfind("\n", 0, statement.start) + 1 : statement.start]
    return text.replace("\n", "\n" + line[: len(line) - len(line.lstrip())])


def replacing(source: ModelText, statement: Statement, text: str) -> Edit:
    return Edit(statement.start, statement.end, indented(source, statement, text))


def command_text(action: str, guard: Expression, updates: Sequence[Update]) -> str:
    branches = [
        f"{to_text(probability, 7)}:"
        + (" & ".join(f"({name}'={to_text(value)})" for name, value in assignments) or "true")
        for probability, assignments in updates
    ]
    body = " " + " + ".join(branches) if len(branches) <= 2 else "\n    " + "\n  + ".join(branches)
    return f"[{action}] {to_text(guard, 1)} ->{body};"


def formula_text(name: str, cases: Iterable[tuple[Expression, str]]) -> str:
    """A formula with a value for each of some tests, of which exactly one holds."""
    return f"formula {name} =\n    " + "\n  + ".join(f"({to_text(test)} ? {value} : 0)" for test, value in cases) + ";"


def decimal_text(value: float) -> str:
    return to_text(Fraction(repr(float(value))))


def other_assignments(command: GuardedCommand, class_variable: str) -> tuple[tuple[str, Expression], ...]:
    """What a command of the monitor sets besides the class. Measured classes replace its branches, and keep this."""
    rest = {tuple(pair for pair in update.assignments if pair[0] != class_variable) for update in command.updates}
    if len(rest) > 1:
        raise InputError(
            f"{command.place}: with `classes: measured`, the monitor's branches may differ only in {class_variable}"
        )
    return rest.pop()


@dataclass(frozen=True)
class Augmented:
    program: Program
    predicted_variable: str
    grade_variables: list[str]
    cell_names: Array  # of the constants p(k̂, v | k), shaped like the counts
    by_outcome_names: dict[str, Array]
    #: For each outcome, the copy of each of the controller's parameters. They are empty with no verifier.
    parameter_copies: list[dict[str, str]]
    run_variable: str = ""  # see `Context.run_length`; it is 1 just after the first look at an object


def augment_program(
    program: Program, roles: Roles, perception: Perception, *, estimates: Collection[str] | None = None
) -> Augmented:
    """With `estimates` (undefined constants that were measured), all measured values are left as parameters."""
    source = program.source
    _refuse_renamed_roles(source, roles)
    words = Vocabulary(program, roles, perception, symbolic=estimates is not None)
    controller = ControllerWriter(words, estimates or ())
    constants = source.named("const")
    measured = [replacing(source, constants[name], _by_outcome_text(words, name)) for name in words.by_outcome]
    edited = source.edited([*monitor_edits(words), *controller.edits(), *measured])
    augmented = parse_program(_with_copied_ranges(edited, controller.copies))
    return Augmented(
        augmented, words.predicted, words.grades, words.cells, words.by_outcome, controller.copies, words.run
    )


def _refuse_renamed_roles(source: ModelText, roles: Roles) -> None:
    for block in source.named("module").values():
        if block.words[2] == "=" and {block.name, block.words[3]} & {roles.monitor, roles.controller}:
            raise InputError(f"{source.place(block.start)}: the monitor and the controller cannot be renamed copies")


def _by_outcome_text(words: Vocabulary, name: str) -> str:
    """A constant for each kind of look, and a formula that takes the measured constant's name."""
    cells, values = words.by_outcome[name], words.perception.by_outcome[name]
    lines, cases = [f"// {name}, measured for each {'class, ' if cells.ndim == 3 else ''}prediction and outcome"], []
    for place, cell in np.ndenumerate(cells):
        outcome, *true, seen = place
        value = "" if words.symbolic else f" = {decimal_text(values.item(place))}"
        lines.append(f"const double {cell}{value};")
        of_class = [equals(words.k, words.classes[one]) for one in true]
        cases.append((fold("&", *of_class, words.perceived_test(outcome, seen)), cell))
    return "\n".join([*lines, formula_text(name, cases)])


def _with_copied_ranges(source: ModelText, all_copies: Sequence[Mapping[str, str]]) -> ModelText:
    """Each copy of a parameter has the original's range, and its place in a distribution."""
    domains = {copies.get(name, name): one for name, one in source.domains.items() for copies in all_copies}
    distributions = (
        tuple(copies.get(name, name) for name in group) for group in source.distributions for copies in all_copies
    )
    return dataclasses.replace(source, domains=domains, distributions=tuple(dict.fromkeys(distributions)))


#: Storm's time to read a model grows with the square of its constants, so more cells than this are written in place.
_MAX_NAMED_CELLS = 2000


def monitor_edits(words: Vocabulary) -> Iterator[Edit]:
    source, monitor = words.program.source, words.roles.monitor
    block = source.named("module")[monitor]
    if not words.perception.draws and _names_cells(words):
        yield Edit(block.start, block.start, _cell_declarations(words))
    class_declaration = next(item for item in block.items if item.name == words.k)
    yield _inserted_after(source, class_declaration, _variable_declarations(words))
    # At first k̂ = k, and every verifier is at its best.
    no_look = ("=", words.run, 0) if words.run else True
    at_first = to_text(fold("&", ("=", words.predicted, words.k), *words.outcome_tests(words.outcomes[-1]), no_look))
    for statement in source.statements:
        if statement.kind == "init":
            condition = " ".join(statement.words[1:-1])
            yield Edit(statement.start, statement.end, f"init ({condition}) & {at_first} endinit")
    for command in words.program.modules[monitor]:
        yield replacing(source, command.statement, "\n".join(_looks(words, command)))


def _inserted_after(source: ModelText, statement: Statement, lines: Iterable[str]) -> Edit:
    """After the statement's own comment, if it has one."""
    added = "".join(f"\n{line}" for line in lines)
    line_end = source.text.find("\n", statement.end)
    rest_of_line = source.text[statement.end : line_end].strip()
    if line_end >= 0 and (not rest_of_line or rest_of_line.startswith("//")):
        return Edit(line_end, line_end, indented(source, statement, added))
    return Edit(statement.end, statement.end, indented(source, statement, added + "\n"))


def _names_cells(words: Vocabulary) -> bool:
    return words.symbolic or words.perception.counts.size <= _MAX_NAMED_CELLS


def _cell_chances(words: Vocabulary) -> Array:
    """Each p(k̂, v | k) as an expression, shaped like the counts, with 0 for what never occurs."""
    counts = words.perception.counts
    if _names_cells(words):
        return np.where((counts > 0) | words.symbolic, words.cells, 0)
    chances, totals = np.zeros(counts.shape, dtype=object), counts.sum(axis=(0, 2)).tolist()
    for outcome, true, seen in np.argwhere(counts).tolist():
        chances[outcome, true, seen] = ("/", counts.item(outcome, true, seen), totals[true])
    return chances


def _cell_declarations(words: Vocabulary) -> str:
    counts = words.perception.counts
    lines = [
        "// p_i_as_j_vN: the share of class i's test inputs that were predicted as class j with outcome N.",
        "// Outcomes count up from 0, with the first verifier as the lowest digit.",
    ]
    for true, outcome, seen in np.ndindex(counts.shape[1], counts.shape[0], counts.shape[2]):
        value = "" if words.symbolic else f" = {counts[outcome, true, seen]}/{counts[:, true].sum()}"
        lines.append(f"const double {words.cells[outcome, true, seen]}{value};")
    return "\n".join([*lines, "", ""])


def _variable_declarations(words: Vocabulary) -> Iterator[str]:
    k, notes = words.program.variables[words.k], words.perception.notes

    def declaration(name: str, low: Expression, high: Expression, initial: Expression, note: str) -> str:
        kind = "bool" if high is True else f"[{to_text(low)}..{to_text(high)}]"
        start = "" if k.initial is None else f" init {to_text(initial)}"
        return f"{name} : {kind}{start}; // {' '.join(note.split())}"

    yield declaration(words.predicted, k.low, k.high, k.initial, "the class that the network predicts")
    for number, (name, best) in enumerate(words.grade_values(words.outcomes[-1])):
        yield declaration(name, 0, best, best, notes[number] if notes else f"verifier {number + 1}")
    if words.run:
        note = "2n-1 if all n looks at this object gave one class, and 2n if only the last n did"
        yield declaration(words.run, 0, max(words.perception.context.top_run, 2), 0, note)


def _looks(words: Vocabulary, command: GuardedCommand) -> Iterator[str]:
    """The lines that take the place of one command: a command for each context, or one for all."""
    perception, draws = words.perception, words.perception.draws
    if not draws:
        cells = _cell_chances(words)
        yield command_text(command.action, command.guard, _branches(words, command, Draw(Case(()), cells, "", cells)))
        return
    perceived = [words.perceived_test(*place) for place in np.ndindex(len(words.outcomes), len(words.classes))]
    tests = CaseTests(words.program, words.roles, perception.context, perceived, words.run)
    if words.run and redraws_class(words.program, command, words.k):  # then the last look does not matter
        width = len(perception.context.variables)
        firsts = {Case(one.case.key[:width]) if len(one.case.key) >= width else one.case: one for one in draws}
        draws = [one._replace(case=case, note="The first look at an object") for case, one in firsts.items()]
    for draw in draws:
        guard = fold("&", command.guard, tests.guard(draw.case))
        yield f"// {draw.note}"
        yield command_text(command.action, guard, _branches(words, command, draw))


def _branches(words: Vocabulary, command: GuardedCommand, draw: Draw) -> list[Update]:
    """The draw's chances are expressions, with 0 for what never occurs."""
    chances = draw.chances
    if words.run:
        return [split for update in command.updates for split in _in_sequence(words, command, update, draw)]
    if not words.perception.context.measured_classes:
        return [split for update in command.updates for split in _perceived(words, update, chances)]
    rest = other_assignments(command, words.k)
    return [
        Update(chance, (*rest, (words.k, words.classes[true]), *words.perceiving(outcome, seen)))
        for (outcome, true, seen), chance in np.ndenumerate(chances)
        if chance
    ]


def _in_sequence(words: Vocabulary, command: GuardedCommand, update: Update, draw: Draw) -> Iterator[Update]:
    """A branch of the monitor, split into the first look at an object and a repeated look."""
    assert draw.first is not None
    drawn, top = dict(update.assignments).get(words.k, words.k), max(words.perception.context.top_run, 2)
    is_repeated = fold("&", (">", words.run, 0), drawn == words.k or ("=", words.k, drawn))
    if redraws_class(words.program, command, words.k):
        is_repeated = False
    first = Update(fold("?", is_repeated, 0, update.probability), (*update.assignments, (words.run, 1)))
    yield from _perceived(words, first, draw.first)
    if is_repeated is not False:
        repeated = Update(("?", is_repeated, update.probability, 0), update.assignments)
        for chance, assignments in _perceived(words, repeated, draw.chances):
            agrees = equals(words.predicted, dict(assignments)[words.predicted])
            yield Update(chance, (*assignments, (words.run, ("?", agrees, ("min", ("+", words.run, 2), top), 2))))


def _perceived(words: Vocabulary, update: Update, chances: Array) -> Iterator[Update]:
    """A branch of the monitor to a class k', split by each (k̂, v) with p(k̂, v | k')."""
    classes = words.classes
    drawn = words.program.resolve(dict(update.assignments).get(words.k, words.k))
    possible = list(range(len(classes)))
    if is_literal(drawn):
        # A class out of range is a fault, which is found when the model is explored.
        possible = [classes.index(drawn) if drawn in classes else 0]
    for outcome, seen in np.ndindex(len(words.outcomes), len(classes)):
        if not any(chances[outcome, possible, seen]):
            continue
        # Where k' depends on the state, a chain of conditions chooses its row.
        chance = chances[outcome, possible[-1], seen]
        for true in reversed(possible[:-1]):
            chance = ("?", equals(drawn, classes[true]), chances[outcome, true, seen], chance)
        yield Update(fold("*", update.probability, chance), (*update.assignments, *words.perceiving(outcome, seen)))


class ControllerWriter:
    """`measured` are constants with no value that are no parameters of the controller."""

    def __init__(self, words: Vocabulary, measured: Collection[str]) -> None:
        self._words, self._program = words, words.program
        self._commands = words.program.modules[words.roles.controller]
        grades = words.perception.grades
        read = [number for number in range(len(grades)) if number not in words.perception.ignored]
        values = (outcome_values(outcome, grades) for outcome in words.outcomes)
        #: Each outcome's number among those of the verifiers that are read.
        self._read_as = np.array([outcome_number([one[n] for n in read], [grades[n] for n in read]) for one in values])
        own = [name for name in self._own_parameters() if name not in measured] if read else []
        distinct = [{name: words.fresh(f"{name}Verif{n}") for name in own} for n in range(self._read_as.max() + 1)]
        #: For each outcome, the copy of each of the controller's parameters.
        self.copies = [distinct[number] for number in self._read_as]
        self._derived = {name: value for name, value in words.program.constant_values.items() if names(value) & {*own}}

    def edits(self) -> Iterator[Edit]:
        for command in self._commands:
            texts = [text for outcome in self._words.outcomes for text in self._decisions(command, outcome)]
            yield replacing(self._program.source, command.statement, "\n".join(texts))
        yield from self._declaration_edits()

    def _own_parameters(self) -> list[str]:
        """A parameter that anything else reads cannot differ with the verifiers' outcome."""
        program, controller = self._program, self._words.roles.controller
        inside = [e for command in self._commands for e in command.expressions]
        outside = [
            *(e for command in program.commands if command.module != controller for e in command.expressions),
            *(e for items in program.rewards.values() for item in items for e in (item.guard, item.value)),
            *(e for variable in program.variables.values() for e in (variable.low, variable.high, variable.initial)),
            *(word for label in program.source.named("label").values() for word in label.words),
        ]
        own = names(*map(program.resolve, inside)) - names(*map(program.resolve, outside))
        return [name for name in program.parameters if name in own]

    def _decisions(self, command: GuardedCommand, outcome: int) -> Iterator[str]:
        """The lines that take the place of one command in one outcome."""
        words, (guard, updates) = self._words, self._renamed(command, outcome)
        tests, safe_control = words.outcome_tests(outcome), words.perception.unseen_control
        is_unseen = self._unseen_test(guard, outcome) if safe_control else False
        if not safe_control or is_unseen is False:
            yield command_text(command.action, fold("&", guard, *tests), updates)
            return
        if is_unseen is not True:
            yield command_text(command.action, fold("&", guard, *tests, ("!", is_unseen)), updates)
        yield "// Never seen in the test set, so the safe action:"
        yield command_text(command.action, fold("&", guard, *tests, is_unseen), [Update(1, (*safe_control.items(),))])

    def _renamed(self, command: GuardedCommand, outcome: int) -> tuple[Expression, list[Update]]:
        """The guard and the updates, reading k̂ and this outcome's parameters."""
        copies = self.copies[outcome]
        derived = {name: substitute(value, copies) for name, value in self._derived.items()}
        renamed = {self._words.k: self._words.predicted, **copies, **derived}
        updates = [
            Update(substitute(chance, renamed), tuple((name, substitute(value, renamed)) for name, value in assigned))
            for chance, assigned in command.updates
        ]
        return substitute(command.guard, renamed), updates

    def _unseen_test(self, guard: Expression, outcome: int) -> Expression:
        """The condition that this guard holds on a k̂ that the test set never gave with this outcome."""
        words = self._words
        counts = words.perception.counts[self._read_as == self._read_as[outcome]]
        was_seen = dict(zip(words.classes, counts.any(axis=(0, 1)), strict=True))
        possible = [value for value in words.classes if self._may_hold(guard, {words.predicted: value})]
        unseen = [value for value in possible if not was_seen[value]]
        if not (unseen and self._may_hold(guard, {words.roles.turn_variable or "": 3})):
            return False
        return True if unseen == possible else fold("|", *(equals(words.predicted, value) for value in unseen))

    def _may_hold(self, guard: Expression, values: Mapping[str, Expression]) -> bool:
        return substitute(self._program.resolve(guard), values) is not False

    def _declaration_edits(self) -> Iterator[Edit]:
        source, copied = self._program.source, self.copies[0]
        constants, formulas = source.named("const"), source.named("formula")
        for name in copied:
            lines = dict.fromkeys(f"const {self._program.parameters[name]} {copies[name]};" for copies in self.copies)
            yield replacing(source, constants[name], "\n".join(lines))
        # What was defined from the controller's parameters is now written out in its commands.
        gone = {*copied, *self._derived}
        while more := {name for name, formula in formulas.items() if name not in gone and gone & set(formula.words)}:
            gone |= more
        for name in gone - set(copied):
            yield replacing(source, (constants | formulas)[name], "")


def with_measured_world(
    program: Program, roles: Roles, context: Context, draws: Sequence[Draw], by_class: Mapping[str, Array]
) -> Program:
    """`draws`, if any, are those of a network that never errs. `by_class` has constants with a value for each class."""
    source, k, classes = program.source, roles.class_variable, roles.class_values
    tests = CaseTests(program, roles, context)

    def drawing(command: GuardedCommand, draw: Draw) -> str:
        rest = other_assignments(command, k)
        shares = draw.chances.sum(axis=(0, 2))
        updates = [Update(share, (*rest, (k, value))) for share, value in zip(shares, classes, strict=True) if share]
        return command_text(command.action, fold("&", command.guard, tests.guard(draw.case)), updates)

    edits = [
        replacing(source, command.statement, "\n".join(drawing(command, draw) for draw in draws))
        for command in (program.modules[roles.monitor] if draws else ())
    ]
    for name, means in by_class.items():
        cases = [(equals(k, value), decimal_text(mean)) for value, mean in zip(classes, means, strict=True)]
        edits.append(replacing(source, source.named("const")[name], formula_text(name, cases)))
    return parse_program(source.edited(edits)) if edits else program
