"""How much the robots drive. It only scales the report's figures."""

from typing import Annotated

from pydantic import Field

from deepdecs.study.sections.fields import Count, Positive, Section


class Duty(Section):
    robots: Count = 1
    #: Of driving in one robot's shift, before any waiting. So every controller is compared on the same work.
    hours: Annotated[Positive, Field(le=24)] = 8.0
    shifts: Annotated[Positive, Field(le=10_000)] = 250.0  # of each robot, in a year

    def hours_in(self, period: str) -> float:
        """Hours of driving in one robot's "shift", or in the fleet's "year"."""
        return {"shift": self.hours, "year": self.robots * self.hours * self.shifts}[period]
