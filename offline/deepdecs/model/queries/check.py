"""The values of queries on a model with no parameters left."""

import operator
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.declarations import Value, read_source, with_constants
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import tokenise
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.model.queries.properties import Property, read_properties
from deepdecs.model.queries.storm import StormChecker
from deepdecs_ros.errors import InputError

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def check(
    model: Path | str, queries: Sequence[str | Path], *, constants: Mapping[str, Value] | None = None
) -> list[float | bool]:
    """A value for each query, or for each property of a query that is a file. A threshold query gives its truth."""
    source, wanted = read_source(Path(model)), []
    for query in queries:
        if isinstance(query, Path) or not set(query) & set('[=<>"'):
            source, found = read_properties(Path(query), source)
            wanted += found
        else:
            wanted.append(Property(query, ""))
    program = parse_program(with_constants(source, constants or {}))
    parsed = [parse_query(program, entry.text, entry.place) for entry in wanted]
    mentions = [token.text for text in (program.source.text, *(q.text for q in parsed)) for token in tokenise(text)]
    if missing := [name for name in program.parameters if mentions.count(name) > 1]:
        raise InputError(f"{model}: no value for {', '.join(missing)}; give --const {missing[0]}=VALUE")
    if fault := first_fault(program):
        raise InputError(fault.message)
    values = StormChecker(program, parsed).values(dict.fromkeys(program.parameters, 0))
    return [
        satisfies(query, value) if query.relation else float(value) for query, value in zip(parsed, values, strict=True)
    ]


def satisfies(query: Query, value: Fraction | float) -> bool:
    """An exact value is compared with the threshold as it was written, not with the nearest float."""
    threshold = Fraction(repr(query.threshold)) if isinstance(value, Fraction) else query.threshold
    return bool(_RELATIONS[query.relation](value, threshold))
