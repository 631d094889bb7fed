"""How the prediction is checked."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    Field,
)

from deepdecs.study.sections.fields import Count, Section, listed


class Simulation(Section):
    collision_free: str | None = None
    leg_time: str | None = None
    legs: Count = 5000
    journeys: Count = 10
    journey_legs: Annotated[list[Count], BeforeValidator(listed), Field(min_length=1)] = [100, 1000, 10000]
    samples: Annotated[Count, Field(ge=1000)] = 40_000

    @property
    def compared(self) -> dict[str, str]:
        return {key: name for key in ("collision_free", "leg_time") if (name := getattr(self, key))}
