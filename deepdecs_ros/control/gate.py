"""The gate's rules: how much of a velocity command may reach the drive, given the latest decision.

Times are seconds on the steady clock.
"""

import cmath
import math
from typing import NamedTuple

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.ramp import Ramp
from deepdecs_ros.control.records import Cause, Decision, Fault
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.way_ahead import BRIDGED, COVERED, Command, Look

#: Metres a second into a sector that the sensor does not see.
BLIND_SPEED = 0.05
#: An arc must stay in view for this many seconds of driving.
_IN_VIEW_SECONDS = 1.0
#: A new look must come within this many seconds, or within this many of the sensor's frames if that is longer.
_BRIDGE_SECONDS, _BRIDGE_FRAMES = 0.5, 3
#: A controller that has forced the safe action may be this slow to repeat it.
_IDLE_TIMEOUT = 1.0


class Ruling(NamedTuple):
    """The factors for a command's linear and angular parts, and why they are not 1."""

    linear: float
    angular: float
    state: State = State.PASSING
    reason: str = ""
    cause: Cause | None = None  # of a fault
    steer: float = 0.0  # rad/s added to the turn rate, to keep to the arc that was looked at
    is_blind: bool = False

    @classmethod
    def of_fault(cls, fault: Fault) -> "Ruling":
        return cls(0, 0, State.FAULT, fault.detail, fault.cause)

    @property
    def is_fault(self) -> bool:
        return self.state is State.FAULT

    @property
    def passes(self) -> bool:
        return bool(self.linear or self.angular)

    @property
    def stops(self) -> bool:
        """False also for a robot that only has yet to gain speed."""
        return not self.passes and self.state in (State.WAITING, State.FAULT)

    def is_below(self, other: "Ruling") -> bool:
        """By more than rounding."""
        return self.linear < other.linear * (1 - 1e-9) or self.angular < other.angular * (1 - 1e-9)


STOP = Ruling(0, 0, State.WAITING)
_NOT_A_NUMBER = Fault(Cause.MALFORMED, "the command holds NaN or infinity")


class Gatekeeper:
    """`timeout` is the age of the newest decision at which the controller counts as dead."""

    def __init__(self, bundle: Bundle, *, timeout: float, blind_speed: float = BLIND_SPEED) -> None:
        assumed = bundle.kind.assumed
        self._bundle, self._speed, self._timeout = bundle.id, bundle.kind.top_speed, timeout
        self._shares = {name: action.share for name, action in bundle.policy.actions.items()}
        self._memory = assumed.memory
        self._half_view = math.radians(assumed.field_of_view) / 2
        self._blind_speed = blind_speed
        self._bridge_seconds = max(_BRIDGE_SECONDS, _BRIDGE_FRAMES * assumed.frame_seconds)
        self.ramp = Ramp(assumed.acceleration)
        self.decision: Decision | None = None
        self._sent_at = -math.inf
        # The stamps of the first and the last of an unbroken run of sound decisions.
        self._run: tuple[int, int] | None = None
        self._bridged_from: int | None = None  # the stamp since which commands have been beyond the look in force

    def on_decision(self, decision: Decision, sent_at: float) -> None:
        if self.decision and decision.look != self.decision.look:
            self._bridged_from = None
        self.decision, self._sent_at = decision, sent_at
        if decision.cause in (Cause.FEATURES, Cause.OTHER):
            self._run = None  # the tracker has missed a frame, or has started afresh
        elif self._memory and not decision.fault:
            first, last = self._run or (decision.stamp, decision.stamp)
            unbroken = 0 <= decision.stamp - last <= self._memory.coast * 1e9
            self._run = (first if unbroken else decision.stamp, decision.stamp)

    def rule(self, command: Command, now: float) -> Ruling:
        """What to do with a command, by the decision in force."""
        decision, among_people = self.decision, self._memory is not None
        if decision is None:
            return Ruling.of_fault(Fault(Cause.NO_DATA, "no decision yet"))
        if fault := self._fault(decision, now) or (not command.is_finite and _NOT_A_NUMBER):
            return Ruling.of_fault(fault)
        if among_people and not self._has_settled(decision):
            return Ruling(0, 0, State.WAITING, "people have not yet been tracked for long enough")
        share = 0.0 if decision.safe else self._shares[decision.action]
        state = State.PASSING if share == 1 else State.SLOWED if share else State.WAITING
        reason = "" if share == 1 else decision.action
        if not command.drives:
            # A disc that turns on the spot comes no nearer to anyone, and may find another way.
            return Ruling(share, 1 if among_people else share, state, reason)
        if not share:
            return Ruling(0, 0, state, reason)
        return self._rule_driving(command, decision, Ruling(share, share, state, reason))

    def rule_unseen(self, command: Command) -> Ruling:
        """While the gate is stood down, only the top speed and the ramp still hold."""
        if not command.is_finite:
            return Ruling.of_fault(_NOT_A_NUMBER)
        factor = command.share_within(min(self._speed, self.ramp.most_speed(command)))
        return Ruling(factor, factor, State.STOOD_DOWN)

    def _rule_driving(self, command: Command, decision: Decision, allowed: Ruling) -> Ruling:
        """Narrow what the action allows down to what was looked at, what can be seen, and what the ramp has reached."""
        covered = self._covered(command, decision)
        if isinstance(covered, str):
            return Ruling(0, 0, State.WAITING, f"the command's {covered} has not yet been looked at")
        within, oversteer = covered
        factor, in_view = allowed.linear * within, self._share_in_view(command)
        if in_view < factor:
            reason = "the command leads where the sensor does not see"
            factor, allowed = in_view, allowed._replace(state=State.SLOWED, reason=reason, is_blind=True)
        factor = min(factor, command.share_within(self.ramp.most_speed(command)))
        return allowed._replace(linear=factor, angular=factor, steer=-oversteer * factor)

    def _covered(self, command: Command, decision: Decision) -> tuple[float, float] | str:
        """The share of the command that the look covers, and by how much it turns too far; or else what is not covered.

        Stopping for the frame or so until the new look would make a robot that brakes stutter at each bend.
        """
        look, within = decision.look, command.share_within(self._speed)
        if look is None:
            # The observations are a user's own. Among people they are taken to be of the way forwards.
            return (within, 0.0) if self._memory is None or Look().faces(command, COVERED) else "direction"
        if not look.faces(command, COVERED):
            return "direction"
        paced = min(within, command.share_within((look.pace + COVERED.pace) * self._speed))
        limited = command.scaled(paced)
        oversteer = look.oversteer(limited, self._speed, COVERED) if limited.drives else 0.0
        if not oversteer and paced == within:
            self._bridged_from = None
            return within, 0.0
        self._bridged_from = min(self._bridged_from or decision.stamp, decision.stamp)
        is_overdue = decision.stamp - self._bridged_from > self._bridge_seconds * 1e9
        if is_overdue or (oversteer and look.oversteer(limited, self._speed, BRIDGED)):
            return "arc" if oversteer else "speed"
        return paced, oversteer / paced

    def _share_in_view(self, command: Command) -> float:
        """The most of a command whose chord stays in the field of view, and at least a crawl."""
        if self._half_view >= math.pi:
            return 1.0
        bearing, bend = cmath.phase(command.velocity), command.turn_rate * _IN_VIEW_SECONDS / 2
        crawl = command.share_within(self._blind_speed)
        if abs(bearing) >= self._half_view:
            return crawl
        room = self._half_view - bearing * math.copysign(1, bend)
        return max(crawl, room / abs(bend)) if abs(bend) > room else 1.0

    def _fault(self, decision: Decision, now: float) -> Fault | None:
        if now - self._sent_at > (max(self._timeout, _IDLE_TIMEOUT) if decision.fault else self._timeout):
            return Fault(Cause.SILENT_NODE, "the controller is late or dead")
        if decision.fault:
            return Fault(decision.cause or Cause.OTHER, decision.fault)
        if decision.bundle != self._bundle:
            detail = f"different bundles: the controller loaded {decision.bundle}, the gate {self._bundle}"
            return Fault(Cause.OTHER_BUNDLE, detail)
        if not decision.safe and decision.action not in self._shares:
            return Fault(Cause.MALFORMED, f"the bundle has no action '{decision.action}'")
        return None

    def _has_settled(self, decision: Decision) -> bool:
        """After a gap the tracker knows no velocities, and a runner seems to stand. A draw on that must not count."""
        if self._run is None or self._memory is None:
            return False
        drawn_at = decision.basis.stamp if decision.basis else decision.stamp
        return drawn_at - self._run[0] >= self._memory.recent * 1e9
