"""The augmented monitor: each move to a class k' also draws k̂ and v, with the measured p(k̂, v | k')."""

from collections.abc import Iterable, Iterator

import numpy as np

from deepdecs.model.language.expressions import Expression, fold, is_literal, to_text
from deepdecs.model.language.program import GuardedCommand, Update
from deepdecs.model.language.source import Edit, ModelText, Statement
from deepdecs.model.method.context import CaseTests, equals
from deepdecs.model.method.vocabulary import Vocabulary
from deepdecs.model.method.writing import (
    command_text,
    indented,
    other_assignments,
    replacing,
)
from deepdecs_ros.arrays import Array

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
    at_first = to_text(fold("&", ("=", words.predicted, words.k), *words.outcome_tests(words.outcomes[-1])))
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


def _looks(words: Vocabulary, command: GuardedCommand) -> Iterator[str]:
    """The lines that take the place of one command: a command for each context, or one for all."""
    perception = words.perception
    if not perception.draws:
        yield command_text(command.action, command.guard, _branches(words, command, _cell_chances(words)))
        return
    perceived = [words.perceived_test(*place) for place in np.ndindex(len(words.outcomes), len(words.classes))]
    tests = CaseTests(words.program, words.roles, perception.context, perceived)
    for draw in perception.draws:
        guard = fold("&", command.guard, tests.guard(draw.case))
        yield f"// {draw.note}"
        yield command_text(command.action, guard, _branches(words, command, draw.chances))


def _branches(words: Vocabulary, command: GuardedCommand, chances: Array) -> list[Update]:
    """`chances` (outcomes, true class, predicted class) holds expressions, with 0 for what never occurs."""
    if not words.perception.context.measured_classes:
        return [split for update in command.updates for split in _perceived(words, update, chances)]
    rest = other_assignments(command, words.k)
    return [
        Update(chance, (*rest, (words.k, words.classes[true]), *words.perceiving(outcome, seen)))
        for (outcome, true, seen), chance in np.ndenumerate(chances)
        if chance
    ]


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
