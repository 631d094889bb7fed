"""The controller's rules: draw once per encounter, hold the action, and take the safe one when in doubt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs_ros.control.join import Joiner
from deepdecs_ros.control.policy import Action, Policy, Situation
from deepdecs_ros.control.records import FAULT_MARK, FEATURES_FAULT, PERCEPTION, Basis, Decision, Report

DRIFT_MONITOR, GUARANTEE_MONITOR = "drift monitor", "guarantee monitor"
_SECOND = 1_000_000_000


class Now(NamedTuple):
    """Silence is timed on the steady clock, which keeps running when ROS time stops."""

    ros: int
    steady: float


@dataclass
class _Held:
    action: Action
    basis: Basis
    encounter: str
    until: int | None  # None after a jump in time: the hold restarts with the next observation


class Supervisor:
    def __init__(
        self,
        policy: Policy,
        bundle: str,
        *,
        seed: int | None,
        data_timeout: float,
        verdict_timeout: float,
        stop_on_drift: bool = False,
        stop_on_broken_promise: bool = False,
    ) -> None:
        self._policy, self._bundle, self._timeout = policy, bundle, data_timeout
        self._random = np.random.default_rng(seed)
        self.joiner = Joiner([verifier.name for verifier in policy.verifiers], verdict_timeout)
        self._safe = policy.actions[policy.safe_action]
        self._memory = tuple(policy.initial_memory.values())
        self._fault = "no data yet"
        self._held: _Held | None = None
        self._encounter = ""  # of the newest observation
        self._draws = self._stamp = self._newest_prediction = self._clock = 0
        self._joined_at = self._heard_at = math.inf
        self._state: tuple[Mapping[str, float], int, float] | None = None
        obeyed = {DRIFT_MONITOR: stop_on_drift, GUARANTEE_MONITOR: stop_on_broken_promise}
        # Each obeyed monitor's last alarm, and when it came.
        self._alarms = {monitor: ("", -math.inf) for monitor, stops in obeyed.items() if stops}

    def on_state(self, values: Mapping[str, float], stamp: int, now: Now) -> None:
        self._state = (values, stamp, now.steady)

    def on_drift(self, alarm: str, now: Now) -> None:
        self.on_alarm(DRIFT_MONITOR, alarm, now)

    def on_alarm(self, monitor: str, alarm: str, now: Now) -> None:
        """A monitor's heartbeat, with an empty `alarm` while all is well."""
        if monitor in self._alarms:
            self._alarms[monitor] = (alarm, now.steady)

    def on_report(self, report: Report, now: Now) -> Decision | None:
        """The decision to publish at once, if the report completes an observation or shows a fault."""
        self._heard_at = now.steady
        if report.bundle != self._bundle:
            self._fail(f"different bundles: {report.source} loaded {report.bundle}, the controller {self._bundle}")
        elif report.source not in self.joiner.sources:
            self._fail(f"a verdict came from '{report.source}', which is not a verifier of this bundle")
        elif self._jumped_back(now, report):
            self._restart()
        elif report.encounter.startswith(FAULT_MARK):
            self._fail(FEATURES_FAULT + report.encounter.removeprefix(FAULT_MARK))
        elif report.fault:
            self._fail(f"{report.source}: {report.fault}")
        elif reports := self.joiner.add(report, now.steady):
            self._stamp, self._joined_at = report.stamp, now.steady
            self._fault = ""
            if fault := self._doubt(reports, now) or self._decide(reports, now):
                self._fail(fault)
        else:
            return None
        return self._decision(now)

    def tick(self, now: Now) -> Decision:
        """The decision in force, after checking for silence."""
        if self._jumped_back(now):
            self._restart()
        elif late := self.joiner.expire(now.steady):
            # A source that reported a fault has said more than its silence does.
            if not self._fault.startswith(("different bundles", *(f"{source}: " for source in late))):
                self._fail(f"late or dead: {', '.join(late)}")
        elif now.steady - (self._heard_at if self._fault else self._joined_at) > self._timeout:
            # Once all sources are silent, an earlier fault is no longer the cause.
            self._fail(f"stale data: no new observation for {self._timeout:g} s")
        return self._decision(now)

    def _jumped_back(self, now: Now, report: Report | None = None) -> bool:
        jumped, self._clock = now.ros < self._clock, now.ros
        if report is not None and report.source == PERCEPTION:
            jumped |= report.stamp < self._newest_prediction
            self._newest_prediction = report.stamp
        return jumped

    def _restart(self) -> None:
        self._fail("time jumped back")
        self.joiner.reset()
        self._newest_prediction = 0
        if self._held:
            self._held.until = None

    def _fail(self, fault: str) -> None:
        self._fault = fault
        # A held safe action outlasts the fault, or a flickering fault would give extra draws.
        # Any other was chosen for a situation that has moved on meanwhile.
        if self._held and self._held.action != self._safe:
            self._held = None

    def _doubt(self, reports: list[Report], now: Now) -> str:
        age = (now.ros - self._stamp) / _SECOND
        if age > self._timeout:
            return f"stale data: the observation is {age:.3g} s old"
        if -age > self._timeout:
            return f"the observation's stamp is {-age:.3g} s ahead of the clock; check use_sim_time"
        if len({(report.digest, report.predicted) for report in reports}) > 1:
            return "two different observations carry the same stamp"
        return ""

    def _decide(self, reports: list[Report], now: Now) -> str:
        """Keep the held action or draw a new one. Returns the fault, if there is one."""
        policy, prediction = self._policy, reports[0]
        self._encounter = prediction.encounter
        self._release(prediction.encounter)
        if prediction.predicted is None:
            return "" if policy.clear_action else "wrong shape: the observation is empty"
        state = self._fresh_state(now)
        if isinstance(state, str):
            return state
        grades = tuple(-1 if report.grade is None else report.grade for report in reports[1:])
        situation = Situation(state, self._memory, prediction.predicted, grades)
        # While an action is held, ẑ and c may pass through values at which the model never decides.
        if self._held:
            known = all(0 <= grade < count for grade, count in zip(grades, policy.grades, strict=True))
            if known and 0 <= prediction.predicted < len(policy.classes):
                return ""
        if situation not in policy.table:
            return f"the table does not cover ẑ={state}, k̂={prediction.predicted}, v={grades}, c={self._memory}"
        action = policy.draw(situation, self._random)
        self._draws += 1
        self._memory = tuple(action.control[name] for name in policy.initial_memory)
        basis = Basis(
            self._draws,
            self._stamp,
            dict(zip(policy.state_names, state, strict=True)),
            policy.classes[prediction.predicted],
            dict(zip(self.joiner.sources[1:], grades, strict=True)),
        )
        self._held = _Held(action, basis, prediction.encounter, self._stamp + round(action.hold * _SECOND))
        return ""

    def _release(self, encounter: str) -> None:
        if held := self._held:
            if held.until is None:
                held.until = self._stamp + round(held.action.hold * _SECOND)
            if self._stamp >= held.until or (encounter != held.encounter and held.action != self._safe):
                self._held = None

    def _fresh_state(self, now: Now) -> tuple[int, ...] | str:
        names = self._policy.state_names
        if not names:
            return ()
        if self._state is None:
            return "no data yet on state"
        values, stamp, received = self._state
        if now.steady - received > self._timeout or abs(now.ros - stamp) > self._timeout * _SECOND:
            return f"stale data: state is more than {self._timeout:g} s old"
        if not all(float(values.get(name, math.nan)).is_integer() for name in names):
            return f"the table does not cover ẑ={dict(values)}: it needs whole numbers for {', '.join(names)}"
        return tuple(int(values[name]) for name in names)

    def _decision(self, now: Now) -> Decision:
        fault = self._fault
        for monitor, (alarm, heard_at) in self._alarms.items():
            fault = fault or (f"late or dead: {monitor}" if now.steady - heard_at > self._timeout else alarm)
        if fault:
            action = self._safe
        elif self._held:
            action = self._held.action
        else:
            action = self._policy.actions[self._policy.clear_action or self._policy.safe_action]
        basis, encounter = (self._held.basis, self._held.encounter) if self._held else (None, self._encounter)
        is_safe = action == self._safe
        return Decision(self._bundle, self._stamp, action.name, is_safe, action.control, fault, basis, encounter)
