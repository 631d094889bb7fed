"""What the controller's actions mean on the robot."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from deepdecs.study.sections.fields import Anything, Number, Positive, Section, ensure
from deepdecs_ros.errors import InputError, suggest


class ActionPlan(Section):
    set: dict[str, Anything]
    hold: Positive | None = None
    share: Annotated[Number, Field(ge=0, le=1)] | None = None


class Runtime(Section):
    actions: dict[str, ActionPlan]
    safe_action: str
    clear_action: str | None = None
    hold: Positive | None = None

    @model_validator(mode="after")
    def _named_actions(self) -> Self:
        for name in filter(None, (self.safe_action, self.clear_action)):
            ensure(name in self.actions, f"there is no action '{name}'{suggest(name, self.actions)}")
        ensure(not self.actions[self.safe_action].share, f"the safe action '{self.safe_action}' stops: its share is 0")
        return self

    def share_of(self, name: str) -> float:
        """Of the planner's command. Unless it is given, the safe action passes none and any other passes all."""
        share = self.actions[name].share if name in self.actions else None
        return float(name != self.safe_action) if share is None else share


class NamedRuntime(Runtime):
    """Of a robot whose motion is predicted. There an action with no name, and so no share, is a slip."""

    def share_of(self, name: str) -> float:
        if name not in self.actions:
            raise InputError(f"runtime.actions: the model can choose '{name}'; name that action and give its `share`")
        return super().share_of(name)
