"""The values of queries on a model with no parameters left."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.declarations import Value, read_source, with_constants
from deepdecs.model.language.expressions import names
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.model.queries.properties import Property, read_properties
from deepdecs.model.queries.storm import StormChecker
from deepdecs_ros.errors import InputError


def check(
    model: Path | str, queries: Sequence[str | Path], *, constants: Mapping[str, Value] | None = None
) -> list[float | bool]:
    """A value for each query, or for each property of a query that is a file. A threshold query gives its truth."""
    source, wanted = read_source(Path(model)), []
    for query in queries:
        if _is_file(query):
            source, found = read_properties(Path(query), source)
            wanted += found
        else:
            wanted.append(Property(str(query), ""))
    program = parse_program(with_constants(source, constants or {}))
    parsed = [parse_query(program, entry.text, entry.place) for entry in wanted]
    rewards = sorted({name for query in parsed for name in query.rewards})
    try:
        missing = _parameters_in_use(program, parsed, rewards)
        if missing:
            raise InputError(f"{model}: no value for {', '.join(missing)}; give --const {missing[0]}=VALUE")
        fault = first_fault(program, rewards, several_starts=True)
        if fault:
            raise InputError(fault.message)
        checker, unused = StormChecker(program, parsed), dict.fromkeys(program.parameters, 0)
        return [checker.value(unused, query) for query in parsed]
    except RecursionError:
        raise InputError(f"{model}: an expression is nested too deeply") from None


def _is_file(query: str | Path) -> bool:
    """Text with none of a query's marks is taken for a file's name, so that a missing file is reported as such."""
    return isinstance(query, Path) or os.path.isfile(query) or set(query).isdisjoint('[(=<>"')


def _parameters_in_use(program: Program, queries: Sequence[Query], rewards: Sequence[str]) -> list[str]:
    expressions = [program.initial_condition, *(query.formula for query in queries)]
    expressions += [part for command in program.commands for part in command.expressions]
    expressions += [part for one in program.variables.values() for part in (one.low, one.high, one.initial)]
    expressions += [part for name in rewards for item in program.rewards[name] for part in (item.guard, item.value)]
    used = names(*map(program.resolve, expressions))
    return [name for name in program.parameters if name in used]
