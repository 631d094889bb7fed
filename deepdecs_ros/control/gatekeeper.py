"""The gate's rules: how much of a velocity command may reach the drive, given the latest decision.

Times are seconds on the steady clock.
"""

import math
from typing import NamedTuple

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.ramp import Ramp
from deepdecs_ros.control.records import FEATURES_FAULT, Decision
from deepdecs_ros.people.tracking import Memory
from deepdecs_ros.robot.way_ahead import Command, bearing_in
from deepdecs_ros.worlds.paper.nearest import PAPER_WORLD


class Ruling(NamedTuple):
    """The factors for a command's linear and angular parts, and why the robot may not drive, if it may not."""

    linear: float
    angular: float
    reason: str = ""
    is_fault: bool = False

    @property
    def passes(self) -> bool:
        return bool(self.linear or self.angular)

    def is_below(self, other: "Ruling") -> bool:
        """By more than rounding."""
        return self.linear < other.linear * (1 - 1e-9) or self.angular < other.angular * (1 - 1e-9)


def top_speed(bundle: Bundle) -> float:
    """The speed that it was measured at. Of the bundles with no world, only the paper's robot has one."""
    if bundle.world:
        return bundle.world.speed
    return PAPER_WORLD.speed if bundle.simulated else math.inf


class Gatekeeper:
    """`timeout` is the time without a decision after which the controller counts as dead."""

    def __init__(self, bundle: Bundle, *, timeout: float) -> None:
        self._bundle, self._speed, self._timeout = bundle.id, top_speed(bundle), timeout
        self._memory = Memory.of(bundle.world) if bundle.world else None  # the tracker's, among people
        self._shares = {name: action.share for name, action in bundle.policy.actions.items()}
        self.ramp = Ramp(getattr(bundle.world, "acceleration", None))
        self.decision: Decision | None = None
        self._heard_at = -math.inf
        # The stamps of the first and the last of an unbroken run of sound decisions.
        self._run: tuple[int, int] | None = None

    def on_decision(self, decision: Decision, now: float) -> None:
        self.decision, self._heard_at = decision, now
        if decision.fault.startswith(FEATURES_FAULT):
            self._run = None  # the tracker has missed a frame, or has started afresh
        elif self._memory and not decision.fault:
            first, last = self._run or (decision.stamp, decision.stamp)
            unbroken = 0 <= decision.stamp - last <= self._memory.coast * 1e9
            self._run = (first if unbroken else decision.stamp, decision.stamp)

    def rule(self, command: Command, now: float) -> Ruling:
        """What to do with a command, by the decision in force."""
        decision, among_people = self.decision, self._memory is not None
        if decision is None:
            return Ruling(0, 0, "no decision yet", is_fault=True)
        fault = self._fault(decision, now)
        if fault or not command.is_finite:
            return Ruling(0, 0, fault or "the command holds NaN or infinity", is_fault=True)
        if among_people and not self._has_settled(decision):
            return Ruling(0, 0, "people have not yet been tracked for long enough")
        share = 0.0 if decision.safe else self._shares[decision.action]
        if not share:
            # A disc that turns on the spot comes no nearer to anyone, and may find another way.
            return Ruling(0, 1 if among_people and not command.drives else 0, decision.action)
        looked = bearing_in(decision.encounter)
        if looked is None and among_people:
            looked = 0.0
        if command.drives and looked is not None and not command.follows(looked):
            return Ruling(0, 0, "the command's direction has not yet been looked at")
        if among_people and not command.drives:
            return Ruling(share, 1)
        factor = min(share * command.share_within(self._speed), command.share_within(self.ramp.most_speed(command)))
        return Ruling(factor, factor)

    def _fault(self, decision: Decision, now: float) -> str:
        if now - self._heard_at > self._timeout:
            return "the controller is late or dead"
        if not decision.fault and decision.bundle != self._bundle:
            return f"different bundles: the controller loaded {decision.bundle}, the gate {self._bundle}"
        if not decision.safe and decision.action not in self._shares:
            return f"the bundle has no action '{decision.action}'"
        return decision.fault

    def _has_settled(self, decision: Decision) -> bool:
        """After a gap the tracker knows no velocities, and a runner seems to stand. A draw on that must not count."""
        if self._run is None or self._memory is None:
            return False
        drawn_at = decision.basis.stamp if decision.basis else decision.stamp
        return drawn_at - self._run[0] >= self._memory.recent * 1e9
