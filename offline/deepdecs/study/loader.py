"""Reading a study file, with errors that name the line and the nearest right key."""

import typing
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from deepdecs.io.files import read_text
from deepdecs_ros.errors import InputError, suggest

_MAX_VALUES = 100_000
_MAX_DEPTH = 20
_Schema = typing.TypeVar("_Schema", bound=BaseModel)
_Place = tuple[str | int, ...]  # the keys and indices that lead to a value


class StudyFile:
    """A study as written: its `content`, in which every scalar is text, and the line of each value."""

    def __init__(self, path: Path) -> None:
        try:
            root = yaml.compose(read_text(path), Loader=yaml.SafeLoader)
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            cause = getattr(error, "problem", None) or getattr(error, "reason", "")
            line = f"line {mark.line + 1}: " if mark else ""
            raise InputError(f"{path}: {line}not valid YAML: {cause}") from None
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path}: a study is a YAML mapping; `deepdecs init` writes one to start from")
        lines: dict[_Place, int] = {}
        content = _plain(root, (), lines, path)
        self.path, self.content, self.lines = path, content, lines

    def validated(self, schema: type[_Schema]) -> _Schema:
        """Raises InputError."""
        try:
            return schema.model_validate(self.content, context={"folder": self.path.parent})
        except ValidationError as error:
            # A misspelt key also makes the right one missing, and is the better thing to report.
            first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
            raise InputError(_describe(self.path, schema, first, self.lines)) from None

    def error(self, cause: str) -> InputError:
        """`cause` begins with the key at fault, whose line is added."""
        return InputError(_located(self.path, (), cause, self.lines))


def _plain(node: yaml.Node, place: _Place, lines: dict[_Place, int], path: Path) -> Any:
    """Lists, dictionaries and text, with the line of each noted in `lines`.

    Scalars stay text, so that a class called `no` is not false and 1e-3 is whatever the key needs.
    """
    lines.setdefault(place, node.start_mark.line + 1)
    if len(lines) > _MAX_VALUES or len(place) > _MAX_DEPTH:
        raise InputError(f"{path}: the study is too large or too deeply nested")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*place, index), lines, path) for index, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    content = {}
    for key, value in node.value:
        name, line = str(key.value), key.start_mark.line + 1
        if (*place, name) in lines:
            raise InputError(
                f"{path}: line {line}: the key '{name}' is given twice, first on line {lines[(*place, name)]}"
            )
        lines[(*place, name)] = line
        if not value.tag.endswith(":null"):
            content[name] = _plain(value, (*place, name), lines, path)
    return content


def _describe(path: Path, schema: type[BaseModel], error: Any, lines: dict[_Place, int]) -> str:
    """One of pydantic's errors as `file: line: key: cause`."""
    place, cause = tuple(error["loc"]), error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        cause = f"unknown key '{place[-1]}'{suggest(str(place[-1]), _keys_at(schema, place[:-1]))}"
    elif error["type"] == "missing":
        cause = "is missing"
    elif error["type"] in ("model_type", "dict_type"):
        cause = "should be a mapping of keys to values"
    elif isinstance(error["input"], str):
        cause = f"{cause[0].lower()}{cause[1:]} (got '{error['input']}')"
    return _located(path, place, cause, lines)


def _located(path: Path, place: _Place, cause: str, lines: dict[_Place, int]) -> str:
    """A check across sections has no place, and starts its message with the key that it is about."""
    near = place or tuple(cause.partition(":")[0].split("."))
    line = next((lines[near[:end]] for end in range(len(near), 0, -1) if near[:end] in lines), None)
    return ": ".join(filter(None, [str(path), f"line {line}" if line else "", ".".join(map(str, place)), cause]))


def _keys_at(schema: type[BaseModel], place: _Place) -> list[str]:
    """The keys that the schema allows in the section at this place."""
    section = schema
    steps = list(place)
    while steps:
        pending = [section.model_fields[str(steps.pop(0))].annotation]
        while pending:
            kind = pending.pop()
            if typing.get_origin(kind) in (list, dict):
                steps = steps[1:]  # an index, or a name of the user's
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                section = kind
            pending += typing.get_args(kind)
    return list(section.model_fields)
