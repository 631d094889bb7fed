"""What controllers must achieve, how to search for them, and which to pick."""

from typing import Annotated, Self

from pydantic import (
    AliasChoices,
    Field,
    model_validator,
)

from deepdecs.study.sections.fields import Number, Numbers, Positive, Section, Words, ensure


class Goal(Section):
    maximise: str | None = Field(None, validation_alias=AliasChoices("maximise", "maximize"))
    minimise: str | None = Field(None, validation_alias=AliasChoices("minimise", "minimize"))

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        ensure(bool(self.maximise) != bool(self.minimise), "give either maximise or minimise")
        return self


class RequirementsPlan(Section):
    constraints: Words = Field(default_factory=list)
    objectives: Annotated[dict[str, Goal], Field(min_length=1)]


class Search(Section):
    grid: Positive | None = None
    budget: Positive = 120.0
    confidence: Annotated[Number, Field(gt=0, lt=1)] | None = None
    reference: Numbers | None = None


class Pick(Section):
    best: str | None = None
    at_least: dict[str, Number] = Field(default_factory=dict)
    at_most: dict[str, Number] = Field(default_factory=dict)
    weights: dict[str, Annotated[Number, Field(ge=0)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        ensure(not (self.best and self.weights), "give either best or weights")
        ensure(not self.weights or any(self.weights.values()), "weights: at least one must be above 0")
        return self
