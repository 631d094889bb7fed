"""Where the labelled inputs, or the confusion counts, come from."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from deepdecs.study.sections.fields import Count, File, FileSection, Section, Words, ensure, listed


class DataSource(FileSection):
    file: File | None = None
    simulate: Count | None = None
    balanced: bool = False

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure((self.file is None) != (self.simulate is None), "give either a file or `simulate: COUNT`")
        ensure(self.simulate or not self.balanced, "only simulated data can be balanced")
        return self


def _by_own_name(value: Any) -> Any:
    """A list of variables stands for columns of the same names."""
    if isinstance(value, dict) or not all(isinstance(name, str) for name in listed(value)):
        return value
    return {name: name for name in listed(value)}


class ContextPlan(Section):
    """What a look may depend on. `variables` maps each variable of the model to its column."""

    variables: Annotated[dict[str, str], BeforeValidator(_by_own_name)] = Field(default_factory=dict)
    last: Annotated[list[Literal["class", "outcome"]], BeforeValidator(listed)] = Field(default_factory=list)
    classes: Literal["model", "measured"] = "model"


class Data(Section):
    train: DataSource | None = None
    calibration: DataSource | None = None
    test: DataSource | None = None
    label: Words = Field(default_factory=list)
    features: Words = Field(default_factory=list)
    group: str | None = None
    allow_overlap: bool = False
    independent_looks: bool = False
    context: ContextPlan | None = None


class Matrices(FileSection):
    file: File
    classes: list[str] | None = None
