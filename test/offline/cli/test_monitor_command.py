import json

import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from support import ROBOT_BUNDLE
from support.command import deepdecs
from support.promises import TENTH, missing_bundle

BUNDLE, STORE, KIND = missing_bundle(), get_typestore(Stores.ROS2_JAZZY), "diagnostic_msgs/msg/DiagnosticArray"


def serialised(stamp, bundle, values):
    types = STORE.types
    pairs = [types["diagnostic_msgs/msg/KeyValue"](key, json.dumps(value)) for key, value in values.items()]
    header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9)), "")
    status = types["diagnostic_msgs/msg/DiagnosticStatus"](0, "go", "", bundle, pairs)
    return STORE.serialize_cdr(types[KIND](header, [status]), KIND)


def monitor(folder, classes, *options, storage=StoragePlugin.MCAP, ran=BUNDLE.id, bundle=None):
    """On a bag in which "clear" was predicted each time, and each label came 2 s late."""
    with Writer(folder / "bag", version=9, storage_plugin=storage) as writer:
        decision, truth = (writer.add_connection(f"/r1/{n}", KIND, typestore=STORE) for n in ("decision", "truth"))
        for number, true_class in enumerate(classes, 1):
            stamp, grades = number * TENTH, {"confidence": 1, "gloro": 0}
            basis = {"number": number, "stamp": stamp, "state": {}, "predicted": "clear", "grades": grades}
            writer.write(decision, stamp, serialised(stamp, ran, {"safe": False, "control": {}, "basis": basis}))
            writer.write(truth, stamp + 20 * TENTH, serialised(stamp, "", {"class": true_class}))
    BUNDLE.save(folder / "bundle")
    return deepdecs("monitor", bundle or folder / "bundle", folder / "bag", *options)


def test_a_promise_that_holds(tmp_path):
    result = monitor(tmp_path, ([0] * 49 + [1]) * 4 + ["dog"], storage=StoragePlugin.SQLITE3)
    assert result.code == 0 and "seen 2.0 %" in result.out and "over 200 labelled decisions" in result.out
    assert "ignored 1 message(s) on /r1/truth: the label 'dog' is no class" in result.err


def test_a_broken_promise_is_placed_in_time(tmp_path):
    result = monitor(tmp_path, [0] * 100 + [1] * 30)
    assert result.code == 1 and "At 12.4 s, after 124 decisions: broken promise: misses" in result.out


@pytest.mark.parametrize(
    ("options", "changes", "words"),
    [
        ([], {"ran": "another"}, "different bundles"),
        ([], {"bundle": ROBOT_BUNDLE}, "deepdecs select"),
        (["--truth-topic", "labels"], {}, "no messages on 'labels'"),
        (["--false-alarms", "nan"], {}, "false-alarms"),
    ],
)
def test_no_evidence_is_no_pass(tmp_path, options, changes, words):
    result = monitor(tmp_path, [0] * 5, *options, **changes)
    assert result.code == 2 and words in result.err
