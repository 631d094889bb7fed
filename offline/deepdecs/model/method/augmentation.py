"""From a perfect-perception model to the model of a system that sees through the network (stage 2 of the paper).

The monitor's and the controller's commands are written anew from Storm's parse. The rest of the text is kept.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deepdecs.model.language.expressions import fold
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import ModelText
from deepdecs.model.method.context import equals
from deepdecs.model.method.controller_module import ControllerWriter
from deepdecs.model.method.monitor_module import monitor_edits
from deepdecs.model.method.roles import Roles
from deepdecs.model.method.vocabulary import Perception, Vocabulary
from deepdecs.model.method.writing import (
    decimal_text,
    formula_text,
    replacing,
)
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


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
    source = program.source
    _refuse_renamed_roles(source, roles)
    words = Vocabulary(program, roles, perception, symbolic=estimates is not None)
    controller = ControllerWriter(words, estimates or ())
    constants = source.named("const")
    measured = [replacing(source, constants[name], _by_outcome_text(words, name)) for name in words.by_outcome]
    edited = source.edited([*monitor_edits(words), *controller.edits(), *measured])
    augmented = parse_program(_with_copied_ranges(edited, controller.copies))
    return Augmented(augmented, words.predicted, words.grades, words.cells, words.by_outcome, controller.copies)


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
