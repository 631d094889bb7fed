"""The guarantee monitor as a process of its own, and its reading of real messages."""

import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from deepdecs_ros.control.guarantee.keeper import TRUTH, Keeper
from deepdecs_ros.control.guarantee.monitor import GuaranteeMonitor
from deepdecs_ros.control.guarantee.reading import read_decision, read_label
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.truth import truth_message
from deepdecs_ros.scene.hindsight import Label, Stretch
from support.promises import TENTH, draw, missing_bundle

pytestmark = pytest.mark.slow
BUNDLE = missing_bundle()


def by_hand(**values):
    return DiagnosticArray(status=[DiagnosticStatus(values=[KeyValue(key=k, value=v) for k, v in values.items()])])


def test_messages_are_read_as_they_were_written():
    for label in (Label(2**60, 1), Label(5, "collision"), Label(7, None, Stretch(0.1, 0.1, 0.0, True))):
        assert read_label(truth_message(label)) == label
    assert read_label(by_hand(**{"class": "semi-attentive"})) == Label(0, "semi-attentive")
    for decision in (draw(BUNDLE, 3), draw(BUNDLE, 4, fault="stale data")):
        assert read_decision(messages.decision_message(decision)) == decision


@pytest.mark.parametrize(
    "message",
    [DiagnosticArray(), by_hand(label="1"), by_hand(metres="NaN", driven="0", waited="0", contact="false")],
)
def test_what_is_no_label(message):
    with pytest.raises(InputError, match="label"):
        read_label(message)


def test_a_tally_that_cannot_be_written_is_a_warning_and_no_stop(tmp_path):
    keeper = Keeper(GuaranteeMonitor(BUNDLE), tmp_path / "later" / "tally")
    (tmp_path / "later").write_text("a file")
    status = keeper.work([(TRUTH, truth_message(Label(1, 0)))], 0.0)
    assert status.troubled and "cannot be written" in status.text and not status.fault


def test_a_warning_outlives_a_killed_monitor(processes, probe, tmp_path, monkeypatch):
    node, bundle = "/watch/guarantee_monitor", tmp_path / "bundle"
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    BUNDLE.save(bundle)
    processes.start("guarantee_monitor", "/watch", bundle=bundle)
    reports = probe.record(DiagnosticArray, "/watch/guarantee", messages.report_from)
    probe.until_reported(node, "misses: predicted 2 %, nothing seen yet")
    probe.until(lambda: reports, "the monitor reports")
    assert not reports[-1].fault and not list(tmp_path.glob("deepdecs/*"))

    numbers = iter(range(1, 10**6))

    def miss():
        number = next(numbers)
        probe.publish("/watch/truth", truth_message(Label(number * TENTH, "collision")))
        probe.publish("/watch/decision", messages.decision_message(draw(BUNDLE, number)))

    missing = probe.every(0.02, miss)
    probe.until(lambda: reports[-1].fault.startswith("broken promise: misses"), "the promise is broken")
    missing.cancel()
    processes.kill(node)

    processes.start("guarantee_monitor", "/watch", "guarantee_monitor", bundle=bundle)
    probe.every(0.1, lambda: probe.publish("/watch/truth", by_hand(**{"class": "dog"})))
    probe.until_reported(node, "the label 'dog' is no class")
    assert probe.health[node].startswith("broken promise: misses") and "seen 100" in probe.health[node]
