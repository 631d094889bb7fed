"""decision, truth → guarantee, /diagnostics."""

import os
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Report
from deepdecs_ros.monitors.guarantee import BLOCK_SECONDS, FALSE_ALARMS
from deepdecs_ros.monitors.runner import DECISION, TRUTH, MonitorRunner, Status, monitor_of
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.nodes.truth import EVERY_MESSAGE

_HEARTBEAT_SECONDS = 0.1
#: With no messages, the tally is still saved and complaints still end.
_IDLE_SECONDS = 1.0
#: Labels are seconds old when they come, and waking the worker costs more than a message does.
_BATCH_SECONDS = 0.45
_STUCK_SECONDS = 30.0
_MAX_BACKLOG = 20_000


class GuaranteeMonitorNode(ManagedNode):
    """The work is done in a thread, so that a slow disk or a long solve does not look like a dead monitor."""

    NAME = "guarantee_monitor"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "false_alarms": Setting(FALSE_ALARMS, "Chance of ever warning while the promises hold.", (1e-9, 0.5)),
        "block_seconds": Setting(BLOCK_SECONDS, "Among people: driving that parts independent legs.", (1.0, 86400.0)),
        "spacing": Setting(0, "Otherwise: draws this far apart are independent; 0 asks the bundle.", (0, 10**6)),
        "tally_file": Setting("", "Where the tally is kept. Empty: under $ROS_HOME, or nowhere on sim time."),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        options = {key: self.setting(key) for key in ("false_alarms", "block_seconds", "spacing")}
        path = self._tally_path(self._bundle)
        self._runner = MonitorRunner(monitor_of(self._bundle, **options), path)
        self.get_logger().info(f"the tally is kept in {path}" if path else "on sim time, the tally is not kept")

    def _tally_path(self, bundle: Bundle) -> Path | None:
        if self.setting("tally_file"):
            return Path(self.setting("tally_file")).expanduser()
        if self.setting("use_sim_time"):
            return None  # a simulation or a replayed bag must not get into the robot's tally
        home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser()
        name = self.get_fully_qualified_name().strip("/").replace("/", ".")
        return home / "deepdecs" / f"{name}-{bundle.id}.tally"

    def activate(self) -> None:
        self._inbox: deque[tuple[str, DiagnosticArray]] = deque(maxlen=_MAX_BACKLOG)
        self._status = self._runner.work([], time.monotonic())
        self._worker = ThreadPoolExecutor(1)
        self._job = self._hand_over()
        self._reports = self.advertise(DiagnosticArray, "guarantee", encode=messages.report_message)
        self.listen(DiagnosticArray, DECISION, lambda message: self._inbox.append((DECISION, message)), EVERY_MESSAGE)
        self.listen(DiagnosticArray, TRUTH, lambda message: self._inbox.append((TRUTH, message)), EVERY_MESSAGE)
        self.every(_HEARTBEAT_SECONDS, self._beat)

    def deactivate(self) -> None:
        self._hand_over()
        self._worker.shutdown()
        self._runner.save()

    def _hand_over(self) -> Future[Status]:
        batch, self._handed_at = list(self._inbox), time.monotonic()
        self._inbox.clear()
        return self._worker.submit(self._runner.work, batch, self._handed_at)

    def _beat(self) -> None:
        earlier_fault = self._status.fault
        if self._job.done():
            self._status = self._job.result()
            if time.monotonic() - self._handed_at >= (_BATCH_SECONDS if self._inbox else _IDLE_SECONDS):
                self._job = self._hand_over()
        elif time.monotonic() - self._handed_at > _STUCK_SECONDS:
            stuck = f"the guarantee monitor has been busy for more than {_STUCK_SECONDS:g} s"
            self._status = Status(stuck, True, stuck)
        fault, warns, text = self._status
        if fault != earlier_fault:
            self.get_logger().warning(fault or "the warning has ended")
        report = Report(self.NAME, self._bundle.id, self.now(), fault)
        self._reports.publish(report)
        self.report_health(text if warns else "", messages.WARN, otherwise=text)


def main() -> int:
    return run(GuaranteeMonitorNode)
