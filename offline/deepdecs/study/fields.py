"""The kinds of value that a study holds. Every scalar arrives as text and is converted here."""

import json
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)


def _beside_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / Path(str(path).replace("\\", "/")).expanduser()  # type: ignore[no-any-return]


def _number(value: Any) -> Any:
    """Also takes 1e5 for a whole number, and 1/255."""
    try:
        if "/" in value:
            return float(Fraction(value))
        return float(value) if "e" in value else value
    except (ValueError, TypeError, ZeroDivisionError):
        return value


def listed(value: Any) -> Any:
    return value if isinstance(value, (list, tuple)) else [value]


def typed(value: Any) -> Any:
    """Parses a value as JSON, for keys whose type the schema does not fix."""
    if isinstance(value, list):
        return [typed(item) for item in value]
    try:
        return json.loads(value.lower()) if isinstance(value, str) else value
    except ValueError:
        return value


def ensure(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


File = Annotated[Path, AfterValidator(_beside_study)]
Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, BeforeValidator(_number), Field(gt=0, le=10**8)]
Numbers = Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)]
Words = Annotated[list[str], BeforeValidator(listed)]
Anything = Annotated[Any, BeforeValidator(typed)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)


class FileSection(Section):
    """A bare path stands for `file: PATH`."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, (str, Path)) else value
