"""The perfect-perception model and its constants."""

from typing import Annotated, Any, Self

from pydantic import (
    Field,
    model_validator,
)

from deepdecs.study.sections.fields import Count, File, FileSection, Number, Section, ensure


class MeasuredConstant(Section):
    """A quantity of the simulation, or the user's own count."""

    quantity: str | None = None
    successes: Annotated[int, Field(ge=0)] | None = None
    trials: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"quantity": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        counted = self.successes is not None and self.trials is not None and self.successes <= self.trials
        ensure(bool(self.quantity) != counted, "give a quantity of the simulation, or successes out of trials")
        return self


class RolesPlan(Section):
    monitor: str | None = None
    controller: str | None = None
    class_variable: str | None = None
    turn_variable: str | None = None


class ModelPlan(FileSection):
    file: File
    constants: dict[str, str] = Field(default_factory=dict)
    measured: dict[str, MeasuredConstant] = Field(default_factory=dict)
    ranges: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    roles: RolesPlan = RolesPlan()
