"""What the gate does and why, for a behaviour tree or an operator. Times are on the ROS clock."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

from deepdecs_ros.control.records import Cause
from deepdecs_ros.mobile.free_space import Hazard

#: A wait is over once the robot has been let through for so many metres, or has not been held back for so many seconds.
#: So neither a twitch nor a planner's recovery makes a blocked robot start counting again.
_FREED_METRES, _FREED_SECONDS = 0.5, 10.0
#: A longer step of the clock is a jump, and is not time waited.
_LONGEST_STEP = 1.0


class State(enum.Enum):
    PASSING = "passing"
    SLOWED = "slowed"
    WAITING = "waiting"
    BLOCKED = "blocked"  # it has waited past its patience
    FAULT = "fault"
    STOOD_DOWN = "stood_down"

    @property
    def stops(self) -> bool:
        return self in (State.WAITING, State.BLOCKED, State.FAULT)


class Place(NamedTuple):
    x: float
    y: float
    frame: str


@dataclass(frozen=True)
class GateStatus:
    state: State
    reason: str
    stamp: int
    seconds: float  # in this state; while waiting or blocked, held back in all
    speed: float  # the last on cmd_vel
    decided: int  # the stamp of the decision in force
    commands: int  # how many have been answered
    cause: Cause | None = None
    in_the_way: Place | None = None
    needs_attention: bool = False
    hazard: Hazard = Hazard.NONE
    shadow: bool = False  # nothing goes to the drive, and the rest says what would


class Progress:
    """Times the gate's states, and tells a blocked robot from one that waits for `patience` seconds or less."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._state, self._is_asked, self._speed = State.FAULT, False, 0.0  # since the last update
        self._updated_at: int | None = None
        self._in_state = self._waited = self._free_seconds = self._free_metres = 0.0

    def update(self, now: int, state: State, *, is_asked: bool, speed: float) -> tuple[State, float]:
        """The state to report, and its seconds so far. `is_asked` says whether the planner wants to drive."""
        step = 0.0 if self._updated_at is None else min(max((now - self._updated_at) / 1e9, 0.0), _LONGEST_STEP)
        self._count(step)
        self._in_state = self._in_state + step if state is self._state else 0.0
        self._updated_at, self._state, self._is_asked, self._speed = now, state, is_asked, speed
        if state is not State.WAITING:
            return state, self._in_state
        return (State.BLOCKED if self._waited > self.patience else state), self._waited

    def _count(self, step: float) -> None:
        if self._state is State.WAITING and self._is_asked:
            self._waited, self._free_seconds = self._waited + step, 0.0
            return
        self._free_seconds += step
        self._free_metres += self._speed * step * self._is_asked
        if not self._waited or self._free_metres > _FREED_METRES or self._free_seconds > _FREED_SECONDS:
            self._waited = self._free_metres = 0.0
