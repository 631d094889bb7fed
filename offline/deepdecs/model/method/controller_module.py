"""The augmented controller: it reads k̂ in place of k, and has its own parameters for each outcome v."""

from collections.abc import Collection, Iterator, Mapping

from deepdecs.model.language.expressions import Expression, fold, names, substitute
from deepdecs.model.language.program import GuardedCommand, Update
from deepdecs.model.language.source import Edit
from deepdecs.model.method.context import equals
from deepdecs.model.method.vocabulary import Vocabulary
from deepdecs.model.method.writing import (
    command_text,
    replacing,
)


class ControllerWriter:
    """`measured` are constants with no value that are no parameters of the controller."""

    def __init__(self, words: Vocabulary, measured: Collection[str]) -> None:
        self._words, self._program = words, words.program
        self._commands = words.program.modules[words.roles.controller]
        own = [name for name in self._own_parameters() if name not in measured] if words.grades else []
        #: For each outcome, the copy of each of the controller's parameters.
        self.copies = [{name: words.fresh(f"{name}Verif{outcome}") for name in own} for outcome in words.outcomes]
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
        """That a command with this guard decides on a k̂ which the test set never gave with this outcome."""
        words = self._words
        was_seen = dict(zip(words.classes, words.perception.counts[outcome].any(axis=0), strict=True))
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
            lines = [f"const {self._program.parameters[name]} {copies[name]};" for copies in self.copies]
            yield replacing(source, constants[name], "\n".join(lines))
        # What was defined from the controller's parameters is now written out in its commands.
        gone = {*copied, *self._derived}
        while more := {name for name, formula in formulas.items() if name not in gone and gone & set(formula.words)}:
            gone |= more
        for name in gone - set(copied):
            yield replacing(source, (constants | formulas)[name], "")
