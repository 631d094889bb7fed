"""The guarantee monitor as a process of its own, and its reading of real messages."""

import dataclasses
import re

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.serialization import serialize_message

from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.labels import Label, Stretch
from deepdecs_ros.monitors.messages import read_decision, read_label
from deepdecs_ros.monitors.runner import TRUTH, MonitorRunner, monitor_of
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.features import FeatureNode
from deepdecs_ros.nodes.gate import GateNode
from deepdecs_ros.nodes.guarantee_monitor import GuaranteeMonitorNode
from deepdecs_ros.nodes.truth import truth_message
from support import ROBOT_BUNDLE, ROOT
from support import played_scenarios as scenarios
from support.crowd_bundle import WORLD, saved_crowd_bundle
from support.promises import TENTH, draw, missing_bundle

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
    runner = MonitorRunner(monitor_of(BUNDLE), tmp_path / "later" / "tally")
    (tmp_path / "later").write_text("a file")
    status = runner.work([(TRUTH, truth_message(Label(1, 0)))], 0.0)
    assert status.warns and "cannot be written" in status.text and not status.fault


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


def test_a_bundle_of_format_1_is_no_cause_for_a_warning(probe, tmp_path):
    probe.host(GuaranteeMonitorNode, "/old", bundle=ROBOT_BUNDLE, tally_file=tmp_path / "tally")
    levels = probe.record(DiagnosticArray, "/diagnostics", lambda message: message.status[0].level)
    probe.until_reported("/old/guarantee_monitor", "not monitored, because")
    probe.until(lambda: levels[-1:] == [messages.OK], "it is content")


def record_bag(probe, namespace, topics):
    """Gives a function that writes what has been heard so far, as ROS serialises it."""
    heard = []
    for topic in topics:
        probe.record(DiagnosticArray, f"{namespace}/{topic}", lambda m, t=topic: heard.append((t, probe.now(), m)))

    def write(path):
        from rosbags.rosbag2 import StoragePlugin, Writer
        from rosbags.typesys import Stores, get_typestore

        kind, store = "diagnostic_msgs/msg/DiagnosticArray", get_typestore(Stores.ROS2_JAZZY)
        with Writer(path, version=9, storage_plugin=StoragePlugin.MCAP) as writer:
            connections = {
                topic: writer.add_connection(f"{namespace}/{topic}", kind, typestore=store) for topic in topics
            }
            for topic, time, message in heard:
                writer.write(connections[topic], time, serialize_message(message))
        return path

    return write


def test_a_robot_that_hits_someone_against_its_promise_is_stopped(processes, probe, tmp_path):
    """Its network is blind, and its bundle promises next to no contact. Short legs keep the test short."""
    promise = {"predictions": {"hits": Prediction("P=?", 1e-9, 0, 1e-9, 0)}, "simulated": {"contact": "hits"}}
    bundle = saved_crowd_bundle(tmp_path / "blind.bundle", dataclasses.replace(WORLD, leg=1.0), margin=-9, **promise)
    monitor, write_bag = "/robot/guarantee_monitor", record_bag(probe, "/robot", ["decision", "truth"])
    processes.run("robot", scenarios.robot_command("/robot"))
    processes.start("guarantee_monitor", "/robot", bundle=bundle, block_seconds=1.0, tally_file=tmp_path / "tally")
    probe.host(FeatureNode, "/robot", bundle=bundle, **scenarios.MOUNTING)
    probe.host(GateNode, "/robot", bundle=bundle)
    probe.host_decision_chain("/robot", bundle, stop_on_broken_promise=True)

    stage = scenarios.Stage(probe, "/robot")
    probe.until_reported(monitor, "seen 0.0")
    stage.play("crossing")
    probe.until_reported("/robot/gate", "stopped: broken promise: hits has lately been above")
    stage.play("calm")
    stage.until_it_stands()
    assert stage["contacts"] >= 1
    probe.until_reported(monitor, "the network missed")
    assert 2 <= int(re.search(r"over (\d+) legs", probe.health[monitor])[1]) <= stage["metres"]

    stood_at = stage["metres"]
    processes.kill(monitor)
    probe.until_reported("/robot/gate", "late or dead: guarantee monitor")
    processes.restart(monitor)
    probe.until_reported("/robot/gate", "stopped: broken promise: hits")
    assert stage["metres"] == stood_at

    pytest.importorskip("rosbags", reason="the rest needs the toolkit, which a robot may not have")
    from support.command import deepdecs

    result = deepdecs("monitor", bundle, write_bag(tmp_path / "bag"), "--block-seconds", 1)
    assert result.code == 1 and "decisions: broken promise: hits" in result.out


def test_the_examples_of_the_manual(tmp_path, monkeypatch, capsys):
    def run(page):
        [example], names = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL), {}
        exec(example, names)
        return names

    observation = messages.observation_message(np.zeros(5), 7)
    assert read_label(run("monitor.md")["label_for"](observation, "collision")) == Label(7, "collision")
    BUNDLE.save(tmp_path / "out" / "controller.bundle")
    monkeypatch.chdir(tmp_path)
    run("bundle.md")
    assert "misses 0.02 0.01 0.03" in capsys.readouterr().out
