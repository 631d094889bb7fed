"""What the controller's actions mean on the robot."""

from typing import Self

from pydantic import (
    model_validator,
)

from deepdecs.study.sections.fields import Anything, Positive, Section, ensure
from deepdecs_ros.errors import suggest


class ActionPlan(Section):
    set: dict[str, Anything]
    hold: Positive | None = None


class Runtime(Section):
    actions: dict[str, ActionPlan]
    safe_action: str
    clear_action: str | None = None
    hold: Positive | None = None

    @model_validator(mode="after")
    def _named_actions(self) -> Self:
        for name in filter(None, (self.safe_action, self.clear_action)):
            ensure(name in self.actions, f"there is no action '{name}'{suggest(name, self.actions)}")
        return self
