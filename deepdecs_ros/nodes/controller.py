"""prediction, verdict, state, drift, guarantee → decision."""

import functools
from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import JointState

from deepdecs_ros.control.records import Cause, Decision, Now, Report
from deepdecs_ros.control.supervisor import DRIFT_MONITOR, GUARANTEE_MONITOR, Supervisor
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run

#: The decision is repeated after this long with none, so a sensor of 10 Hz needs no repeat. An idle controller is
#: slower, since the robot stands anyway. Neither delays a fault: the timer is also set for each timeout.
_HEARTBEAT_SECONDS, _IDLE_HEARTBEAT_SECONDS = 0.12, 0.25


class ControllerNode(ManagedNode):
    """Publishes each decision at once, and repeats the one in force. The rules are the `Supervisor`'s."""

    NAME = "controller"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "data_timeout": Setting(0.0, "Seconds until data is stale; 0: 0.5, or 1.5 sensor periods.", (0.0, 3600.0)),
        "verdict_timeout": Setting(0.2, "Seconds to wait for the rest of an observation's reports.", (0.001, 3600.0)),
        "stop_on_drift": Setting(False, "Take the safe action while the drift monitor warns or is silent."),
        "stop_on_broken_promise": Setting(False, "The same for the guarantee monitor."),
        "seed": Setting(-1, "Seed of the random draws; -1 takes a new one at each start.", (-1, 2**31 - 1)),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        if self.setting("stop_on_broken_promise"):
            from deepdecs_ros.monitors.runner import why_unmonitored  # SciPy, which the controller does not need

            if reason := why_unmonitored(self._bundle):
                raise InputError(f"stop_on_broken_promise is set, but {reason}")
        self.get_logger().info(f"bundle {self._bundle.id}, safe action: {self._bundle.policy.safe_action}")
        if self._bundle.format < 4 and self._bundle.policy.state_names and not self._bundle.world:
            self.get_logger().warning("this bundle's unvisited rows may hold any action; run `deepdecs migrate` on it")

    def activate(self) -> None:
        self.supervisor = Supervisor(
            self._bundle.policy,
            self._bundle.id,
            seed=None if self.setting("seed") < 0 else self.setting("seed"),
            data_timeout=self.setting("data_timeout"),
            verdict_timeout=self.setting("verdict_timeout"),
            period=self._bundle.world.frame_seconds if self._bundle.world else 0.0,
            stop_on_drift=self.setting("stop_on_drift"),
            stop_on_broken_promise=self.setting("stop_on_broken_promise"),
        )
        self._decisions = self.advertise(DiagnosticArray, "decision", encode=messages.decision_message)
        read = functools.partial(messages.report_or_fault_from, bundle=self._bundle.id)
        self.listen_to_records("prediction", read, self._on_report)
        self.listen_to_records("verdict", read, self._on_report)
        if self._bundle.policy.state_names and not self._bundle.world:  # among people, ẑ comes with the prediction
            self.listen(JointState, "state", self._on_state, SENSOR)
        if self.setting("stop_on_drift"):
            self.listen_to_records("drift", read, functools.partial(self._on_alarm, DRIFT_MONITOR))
        if self.setting("stop_on_broken_promise"):
            self.listen_to_records("guarantee", read, functools.partial(self._on_alarm, GUARANTEE_MONITOR))
        self._heartbeat = self.timeout(self._beat)
        self._heartbeat.restart(_HEARTBEAT_SECONDS)

    def deactivate(self) -> None:
        policy = self._bundle.policy
        safe = policy.actions[policy.safe_action]
        stop = (safe.name, True, safe.control, "the controller stopped")
        self._publish(Decision(self._bundle.id, self.now(), *stop, cause=Cause.SILENT_NODE), self.clocks())

    def _beat(self) -> None:
        """Repeat the decision, by which the gate knows that the controller lives."""
        now = self.clocks()
        self._publish(self.supervisor.tick(now), now)

    def _on_report(self, report: Report) -> None:
        now = self.clocks()
        if decision := self.supervisor.on_report(report, now):
            self._publish(decision, now)
        else:
            self._heartbeat.hasten(self.supervisor.seconds_to_timeout(now))

    def _on_state(self, message: JointState) -> None:
        self.supervisor.on_state(messages.state_from(message), messages.stamp_of(message), self.clocks())

    def _on_alarm(self, monitor: str, report: Report) -> None:
        foreign = "" if report.bundle == self._bundle.id else f"different bundles: {monitor} loaded {report.bundle}"
        now = self.clocks()
        if decision := self.supervisor.on_alarm(monitor, foreign or report.fault, now):
            self._publish(decision, now)

    def _publish(self, decision: Decision, now: Now) -> None:
        self._decisions.publish(decision)
        period = _IDLE_HEARTBEAT_SECONDS if self.supervisor.is_idle(now) else _HEARTBEAT_SECONDS
        self._heartbeat.restart(min(period, self.supervisor.seconds_to_timeout(now)))
        self.report_health(decision.fault and f"safe action: {decision.fault}", otherwise=decision.action)


def main() -> int:
    return run(ControllerNode)
