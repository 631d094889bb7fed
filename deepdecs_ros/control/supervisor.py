"""The controller's rules: join an observation's reports, draw once, hold the action, and fall back on the safe one.

The model draws from the table once for each (ẑ, k̂, v), while observations may come far more often. A robot that drew on
each of them would soon draw "go" however small its probability. So a drawn action is held for the time that the model
gives it, and the observations in between only show that all nodes are alive and agree.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs_ros.control.policy import Action, Policy, Situation
from deepdecs_ros.control.records import PERCEPTION, Basis, Cause, Decision, Fault, Now, Report
from deepdecs_ros.stamps import SECOND

MAX_PENDING = 64


class _Pending(NamedTuple):
    opened: float  # when its first report came, in seconds on the steady clock
    reports: dict[str, Report]  # by source


class Joiner:
    """Joins prediction and verdicts by stamp. Holds at most `MAX_PENDING` observations, for `timeout` seconds."""

    def __init__(self, verifiers: Sequence[str], timeout: float) -> None:
        self.sources = (PERCEPTION, *verifiers)
        self._timeout = timeout
        self._pending: dict[int, _Pending] = {}
        self._closed = -1  # stamps up to this one are finished with
        self._expired: deque[int] = deque(maxlen=MAX_PENDING)  # and so are these

    def __len__(self) -> int:
        return len(self._pending)

    def add(self, report: Report, now: float) -> list[Report] | None:
        """The reports of all sources, in order, if this one completes its observation in time."""
        if report.stamp <= self._closed or report.stamp in self._expired:
            return None
        opened, reports = self._pending.setdefault(report.stamp, _Pending(now, {}))
        reports[report.source] = report
        if len(reports) == len(self.sources) and now - opened <= self._timeout:
            self._close(report.stamp)
            return [reports[source] for source in self.sources]
        if len(self._pending) > MAX_PENDING:
            # The newest goes, so that the oldest can still expire and name the source that is late.
            self._pending.popitem()
        return None

    def expire(self, now: float) -> list[str]:
        """Drop the observations that have waited too long, and name the sources that they waited for."""
        late = {stamp: entry.reports for stamp, entry in self._pending.items() if now - entry.opened > self._timeout}
        if not late:
            return []
        for stamp in late:
            del self._pending[stamp]
        self._expired.extend(late)
        # Only a prediction shows how far time has come. A lone verdict may be from before a jump back, and closing
        # its stamp would shut out every observation until the clock had caught up.
        predicted = [stamp for stamp, reports in late.items() if PERCEPTION in reports]
        self._close(max(predicted, default=self._closed))

        heard = next(iter(late.values()))
        missing = [source for source in self.sources if source not in heard]
        # If all did answer, the last of them was too late.
        return missing or list(heard)[-1:]

    @property
    def deadline(self) -> float:
        """When the oldest observation will have waited too long."""
        return next(iter(self._pending.values())).opened + self._timeout if self._pending else math.inf

    def reset(self) -> None:
        """Start afresh, after a jump back in time."""
        self._pending.clear()
        self._expired.clear()
        self._closed = -1

    def _close(self, stamp: int) -> None:
        self._closed = stamp
        self._pending = {later: entry for later, entry in self._pending.items() if later > stamp}


DRIFT_MONITOR, GUARANTEE_MONITOR = "drift monitor", "guarantee monitor"
#: The automatic data timeout is so many seconds, or so many periods of a slow sensor if that is longer.
_DATA_TIMEOUT, _DATA_TIMEOUT_PERIODS = 0.5, 1.5
#: Of a sensor that is slower than the study's: 2 Hz.
_LONGEST_PERIOD = 0.5


@dataclass
class _Held:
    """A drawn action, for as long as it is in force."""

    action: Action
    basis: Basis
    encounter: str
    until: int | None  # None after a jump in time: the hold restarts with the next observation


class _State(NamedTuple):
    """The newest ẑ."""

    values: Mapping[str, float]
    stamp: int
    received: float  # on the steady clock


class Supervisor:
    """Turns reports into decisions for the bundle whose id is `bundle`.

    Data is stale after `data_timeout` seconds. For 0, that follows from the sensor's period: the study's `period`, or
    the measured one if it is longer. An observation's reports are awaited for `verdict_timeout`.
    """

    def __init__(
        self,
        policy: Policy,
        bundle: str,
        *,
        seed: int | None,
        data_timeout: float,
        verdict_timeout: float,
        period: float = 0.0,
        stop_on_drift: bool = False,
        stop_on_broken_promise: bool = False,
    ) -> None:
        self._policy, self._bundle, self._timeout = policy, bundle, data_timeout or _DATA_TIMEOUT
        self._is_timeout_fixed, self._period = bool(data_timeout), period
        self._intervals = deque([0.0, 0.0], maxlen=2)  # between the last observations' stamps, in seconds
        self._random = np.random.default_rng(seed)
        self.joiner = Joiner([verifier.name for verifier in policy.verifiers], verdict_timeout)
        self._safe = policy.actions[policy.safe_action]
        self._memory = tuple(policy.initial_memory.values())  # c, as the last draw left it
        self._fault: Fault | None = Fault(Cause.NO_DATA, "no data yet")
        self._held: _Held | None = None
        self._encounter = ""  # of the newest observation
        self._draws = 0
        self._stamp = 0  # of the newest observation whose reports were all there
        self._newest_prediction = self._clock = 0  # the last stamp and ROS time seen, to notice a jump back
        self._joined_at = self._heard_at = math.inf  # steady times of the last whole observation, and of any report
        self._state: _State | None = None
        obeyed = {DRIFT_MONITOR: stop_on_drift, GUARANTEE_MONITOR: stop_on_broken_promise}
        # Each obeyed monitor's last alarm, and when it came.
        self._alarms = {monitor: ("", -math.inf) for monitor, stops in obeyed.items() if stops}

    @property
    def _silence_timeout(self) -> float:
        if self._is_timeout_fixed:
            return self._timeout
        # The shorter of two intervals, so that one gap does not pass for a slow sensor.
        period = max(self._period, min(*self._intervals, _LONGEST_PERIOD))
        return max(self._timeout, _DATA_TIMEOUT_PERIODS * period)

    def is_idle(self, now: Now) -> bool:
        """Whether nothing can change until a report comes: the safe action is forced, and all sources are silent."""
        is_silent = self._heard_at == math.inf or now.steady - self._heard_at > self._timeout
        return bool(self._fault) and is_silent and not len(self.joiner)

    def seconds_to_timeout(self, now: Now) -> float:
        """Until `tick` would find a source late or silent, if nothing comes meanwhile."""
        silences = [heard_at + self._timeout for _, heard_at in self._alarms.values()]
        silences.append((self._heard_at if self._fault else self._joined_at) + self._silence_timeout)
        # A silence that has run out is in force already, or waits behind the fault that is.
        return min([self.joiner.deadline, *(one for one in silences if one >= now.steady)]) - now.steady

    def reset_memory(self) -> None:
        """Set c as the model starts, for a new episode."""
        self._memory = tuple(self._policy.initial_memory.values())

    def on_state(self, values: Mapping[str, float], stamp: int, now: Now) -> None:
        self._state = _State(values, stamp, now.steady)

    def on_alarm(self, monitor: str, alarm: str, now: Now) -> Decision | None:
        """A monitor's heartbeat, with an empty `alarm` while all is well. Gives the decision if the alarm is new."""
        if monitor not in self._alarms:
            return None
        (earlier, _), self._alarms[monitor] = self._alarms[monitor], (alarm, now.steady)
        return self.tick(now) if alarm and not earlier else None

    def on_report(self, report: Report, now: Now) -> Decision | None:
        """The decision to publish at once, if the report completes an observation or shows a fault."""
        self._heard_at = now.steady
        if report.bundle != self._bundle:
            detail = f"different bundles: {report.source} loaded {report.bundle}, the controller {self._bundle}"
            self._fail(Fault(Cause.OTHER_BUNDLE, detail))
        elif report.source not in self.joiner.sources:
            detail = report.fault or f"a verdict came from '{report.source}', which is not a verifier of this bundle"
            self._fail(Fault(Cause.OTHER_BUNDLE, detail, report.source))
        elif self._jumped_back(now, report):
            self._restart()
        elif report.unobserved:
            self._fail(Fault(Cause.FEATURES, f"features: {report.unobserved}"))
        elif report.fault:
            self._fail(Fault(Cause.PERCEPTION, f"{report.source}: {report.fault}", report.source))
        else:
            reports = self.joiner.add(report, now.steady)
            if reports is None:
                return None
            self._on_observation(reports, now)
        return self._decision(now)

    def tick(self, now: Now) -> Decision:
        """The decision in force, after checking for silence."""
        if self._jumped_back(now):
            self._restart()
        elif late := self.joiner.expire(now.steady):
            # A source that reported a fault has said more than its silence does.
            if not (self._fault and (self._fault.cause is Cause.OTHER_BUNDLE or self._fault.source in late)):
                self._fail(Fault(Cause.SILENT_NODE, f"late or dead: {', '.join(late)}"))
        elif now.steady - (self._heard_at if self._fault else self._joined_at) > self._silence_timeout:
            # Once all sources are silent, an earlier fault is no longer the cause.
            self._fail(Fault(Cause.STALE, f"stale data: no new observation for {self._silence_timeout:g} s"))
        return self._decision(now)

    def _on_observation(self, reports: list[Report], now: Now) -> None:
        """`reports` are perception's and then each verifier's. A valid observation ends any fault."""
        self._intervals.append((reports[0].stamp - self._stamp) / SECOND)
        self._stamp, self._joined_at = reports[0].stamp, now.steady
        self._fault = None
        fault = self._check_observation(reports, now) or self._decide(reports, now)
        if fault:
            self._fail(fault)

    def _jumped_back(self, now: Now, report: Report | None = None) -> bool:
        """Whether the clock, or the stamps of predictions, have gone back since the last call."""
        jumped, self._clock = now.ros < self._clock, now.ros
        if report is not None and report.source == PERCEPTION:
            jumped |= report.stamp < self._newest_prediction
            self._newest_prediction = report.stamp
        return jumped

    def _restart(self) -> None:
        self._fail(Fault(Cause.CLOCK, "time jumped back"))
        self.joiner.reset()
        self._newest_prediction = 0
        if self._held:
            self._held.until = None

    def _fail(self, fault: Fault) -> None:
        self._fault = fault
        # A held safe action outlasts the fault, or a flickering fault would give extra draws.
        # Any other was chosen for a situation that has moved on meanwhile.
        if self._held and self._held.action != self._safe:
            self._held = None

    def _check_observation(self, reports: list[Report], now: Now) -> Fault | None:
        """Why a whole observation cannot be trusted, if it cannot."""
        age = (now.ros - self._stamp) / SECOND
        if age > self._timeout:
            return Fault(Cause.STALE, f"stale data: the observation is {age:.3g} s old")
        if -age > self._timeout:
            return Fault(Cause.CLOCK, f"the observation's stamp is {-age:.3g} s ahead of the clock; check use_sim_time")
        if len({(report.digest, report.predicted) for report in reports}) > 1:
            return Fault(Cause.MALFORMED, "two different observations carry the same stamp")
        return None

    def _decide(self, reports: list[Report], now: Now) -> Fault | None:
        """Keep the held action or draw a new one. Returns the fault, if there is one."""
        policy, prediction = self._policy, reports[0]
        self._encounter = prediction.encounter
        self._release(prediction.encounter)
        if prediction.predicted is None:
            return None if policy.clear_action else Fault(Cause.MALFORMED, "wrong shape: the observation is empty")
        if prediction.state:
            self.on_state(prediction.state, prediction.stamp, now)
        state = self._fresh_state(now)
        if isinstance(state, Fault):
            return state
        grades = tuple(-1 if report.grade is None else report.grade for report in reports[1:])
        situation = Situation(state, self._memory, prediction.predicted, grades)
        # While an action is held, ẑ and c may pass through values at which the model never decides.
        if self._held:
            known = all(0 <= grade < count for grade, count in zip(grades, policy.grades, strict=True))
            if known and 0 <= prediction.predicted < len(policy.classes):
                return None
        if situation not in policy.table:
            detail = f"the table does not cover ẑ={state}, k̂={prediction.predicted}, v={grades}, c={self._memory}"
            return Fault(Cause.NOT_IN_TABLE, detail)
        self._draw(situation)
        return None

    def _draw(self, situation: Situation) -> None:
        policy = self._policy
        state, _, predicted, grades = situation
        action = policy.draw(situation, self._random)
        self._draws += 1
        self._memory = tuple(action.control[name] for name in policy.initial_memory)
        basis = Basis(
            self._draws,
            self._stamp,
            dict(zip(policy.state_names, state, strict=True)),
            policy.classes[predicted],
            dict(zip(self.joiner.sources[1:], grades, strict=True)),
        )
        self._held = _Held(action, basis, self._encounter, self._stamp + round(action.hold * SECOND))

    def _release(self, encounter: str) -> None:
        """A hold ends with its time. A new encounter ends it sooner, unless the action is the safe one."""
        held = self._held
        if held is None:
            return
        if held.until is None:
            held.until = self._stamp + round(held.action.hold * SECOND)
        is_overtaken = encounter != held.encounter and held.action != self._safe
        if self._stamp >= held.until or is_overtaken:
            self._held = None

    def _fresh_state(self, now: Now) -> tuple[int, ...] | Fault:
        """ẑ, or else why there is none."""
        if not self._policy.state_names:
            return ()
        if self._state is None:
            return Fault(Cause.NO_DATA, "no data yet on state")
        values, stamp, received = self._state
        if now.steady - received > self._timeout or abs(now.ros - stamp) > self._timeout * SECOND:
            return Fault(Cause.STALE, f"stale data: state is more than {self._timeout:g} s old")
        try:
            return self._policy.observe(values)
        except ValueError as error:
            return Fault(Cause.NOT_IN_TABLE, f"the table does not cover ẑ={dict(values)}: {error}")

    def _alarm(self, now: Now) -> Fault | None:
        for monitor, (alarm, heard_at) in self._alarms.items():
            if now.steady - heard_at > self._timeout:
                return Fault(Cause.SILENT_NODE, f"late or dead: {monitor}")
            if alarm:
                return Fault(Cause.ALARM, alarm)
        return None

    def _decision(self, now: Now) -> Decision:
        fault = self._fault or self._alarm(now)
        if fault:
            action = self._safe
        elif self._held:
            action = self._held.action
        else:
            action = self._policy.actions[self._policy.clear_action or self._policy.safe_action]
        basis, encounter = (self._held.basis, self._held.encounter) if self._held else (None, self._encounter)
        is_safe = action == self._safe
        cause, detail, _ = fault or (None, "", "")
        return Decision(
            self._bundle, self._stamp, action.name, is_safe, action.control, detail, basis, encounter, cause
        )
