"""How the prediction is checked."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
)

from deepdecs.study.sections.fields import Count, Section, listed

VALIDATION_LEGS, MAX_VALIDATION_LEGS = 20_000, 1_000_000


class Simulation(Section):
    """Every other key is a quantity that the study's world measures, and names the objective that predicts it."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, str] = Field(default_factory=dict, init=False)

    legs: Count = 5000
    validation_legs: Annotated[Count, Field(le=MAX_VALIDATION_LEGS)] = VALIDATION_LEGS
    journeys: Count = 10
    journey_legs: Annotated[list[Count], BeforeValidator(listed), Field(min_length=1)] = [100, 1000, 10000]
    samples: Annotated[Count, Field(ge=1000)] = 40_000

    @property
    def compared(self) -> dict[str, str]:
        """For each quantity that the simulation measures, the objective that predicts it."""
        return dict(self.model_extra or {})
