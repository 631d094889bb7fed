"""The gate's rules: how much of a velocity command may reach the drive, given the latest decision.

Times are seconds on the steady clock. Without a world, a command passes whole or not at all.
"""

import math
from typing import NamedTuple

from deepdecs_ros.control.records import Decision
from deepdecs_ros.scene.tracking import Memory
from deepdecs_ros.scene.way import Command
from deepdecs_ros.scene.world import World


class Ruling(NamedTuple):
    """The factors for a command's linear and angular parts, and why the robot may not drive, if it may not."""

    linear: float
    angular: float
    reason: str = ""
    is_fault: bool = False

    @property
    def passes(self) -> bool:
        return bool(self.linear or self.angular)


class Gatekeeper:
    def __init__(self, bundle: str, world: World | None, *, timeout: float) -> None:
        self._bundle, self._world, self._timeout = bundle, world, timeout
        self._memory = Memory.of(world) if world else None
        self.decision: Decision | None = None
        self._heard_at = -math.inf
        # The stamps of the first and the last of an unbroken run of sound decisions.
        self._run: tuple[int, int] | None = None

    def on_decision(self, decision: Decision, now: float) -> None:
        self.decision, self._heard_at = decision, now
        if self._memory and not decision.fault:
            first, last = self._run or (decision.stamp, decision.stamp)
            unbroken = 0 <= decision.stamp - last <= self._memory.coast * 1e9
            self._run = (first if unbroken else decision.stamp, decision.stamp)

    def rule(self, command: Command, now: float) -> Ruling:
        decision = self.decision
        if decision is None:
            return Ruling(0, 0, "no decision yet", is_fault=True)
        if fault := self._fault(decision, now):
            return Ruling(0, 0, fault, is_fault=True)
        if self._world is None:
            return Ruling(0, 0, decision.action) if decision.safe else Ruling(1, 1)

        if not self._has_settled(decision):
            return Ruling(0, 0, "people have not yet been tracked for long enough")
        if decision.safe:
            # A disc that turns on the spot comes no nearer to anyone, and may find another way.
            return Ruling(0, 0 if command.drives else 1, decision.action)
        if command.drives and not command.follows(decision.encounter):
            return Ruling(0, 0, "the command's direction has not yet been looked at")
        share = command.share_within(self._world.speed)
        return Ruling(share, share)

    def _fault(self, decision: Decision, now: float) -> str:
        if now - self._heard_at > self._timeout:
            return "the controller is late or dead"
        if not decision.fault and decision.bundle != self._bundle:
            return f"different bundles: the controller loaded {decision.bundle}, the gate {self._bundle}"
        return decision.fault

    def _has_settled(self, decision: Decision) -> bool:
        """After a gap the tracker knows no velocities, and a runner seems to stand. A draw on that must not count."""
        if self._run is None or self._memory is None:
            return False
        drawn_at = decision.basis.stamp if decision.basis else decision.stamp
        return drawn_at - self._run[0] >= self._memory.recent * 1e9
