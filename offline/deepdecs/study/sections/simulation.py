"""How the prediction is checked."""

from typing import Annotated

from pydantic import (
    BeforeValidator,
    Field,
)

from deepdecs.study.sections.fields import Count, Section, listed
from deepdecs_ros.worlds.crowd.legs import MAX_LEGS

PAPER_QUANTITIES, SITE_QUANTITIES = ("collision_free", "leg_time"), ("contact", "extra_time")
VALIDATION_LEGS = 20_000


class Simulation(Section):
    collision_free: str | None = None
    leg_time: str | None = None
    contact: str | None = None
    extra_time: str | None = None
    legs: Count = 5000
    validation_legs: Annotated[Count, Field(le=MAX_LEGS)] = VALIDATION_LEGS
    journeys: Count = 10
    journey_legs: Annotated[list[Count], BeforeValidator(listed), Field(min_length=1)] = [100, 1000, 10000]
    samples: Annotated[Count, Field(ge=1000)] = 40_000

    @property
    def compared(self) -> dict[str, str]:
        """For each quantity that the simulation measures, the objective that predicts it."""
        return {key: name for key in (*PAPER_QUANTITIES, *SITE_QUANTITIES) if (name := getattr(self, key))}
