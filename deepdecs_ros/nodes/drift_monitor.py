"""decision → drift, /diagnostics."""

from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray

from deepdecs_ros.control.records import Decision, Report
from deepdecs_ros.monitors.drift import HORIZON, DriftTest
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.perception.outcomes import outcome_number

_HEARTBEAT_SECONDS = 0.1


class DriftMonitorNode(ManagedNode):
    """Warns when the draws' (k̂, v) are no longer as frequent as they were in the test set."""

    NAME = "drift_monitor"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "false_alarms": Setting(0.01, f"Share of {HORIZON:,}-decision runs that may raise a false alarm.", (1e-9, 0.5)),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle()

    def activate(self) -> None:
        self._test = DriftTest.of(self._bundle, false_alarms=self.setting("false_alarms"))
        self._last_draw = (0, 0)  # its number and stamp
        self._foreign = ""  # the complaint, while the controller runs another bundle
        self._alarms = self.advertise(DiagnosticArray, "drift", encode=messages.report_message)
        self.listen_to_records("decision", messages.decision_from, self._on_decision)
        self.every(_HEARTBEAT_SECONDS, self._publish)

    def _on_decision(self, decision: Decision) -> None:
        basis, policy = decision.basis, self._bundle.policy
        self._foreign = (
            "" if decision.bundle == self._bundle.id else f"different bundles: the controller loaded {decision.bundle}"
        )
        # A held decision is repeated, and counts once.
        if not self._foreign and basis and (basis.number, basis.stamp) != self._last_draw:
            self._last_draw = (basis.number, basis.stamp)
            outcome = outcome_number(list(basis.grades.values()), policy.grades)
            self._test.observe(policy.classes.index(basis.predicted), outcome)

    def _publish(self) -> None:
        alarm = self._foreign or self._test.alarm
        report = Report(self.NAME, self._bundle.id, self.now(), alarm)
        self._alarms.publish(report)
        self.report_health(alarm, messages.WARN, otherwise=self._test.describe())


def main() -> int:
    return run(DriftMonitorNode)
