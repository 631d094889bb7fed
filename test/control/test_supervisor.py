import dataclasses

import pytest

from deepdecs_ros.control.policy import Action, Grading, Policy, Situation
from deepdecs_ros.control.records import PERCEPTION, Now, Report
from deepdecs_ros.control.supervisor import DRIFT_MONITOR, MAX_PENDING, Supervisor

CLEAR, DANGER = 0, 1


class Rig:
    """A controller that goes on a verified "clear", waits with 0.9 on a verified "danger", and knows nothing else."""

    def __init__(self, state_names=(), data_timeout=0.5, **options):
        state = (1,) * len(state_names)
        policy = Policy(
            ["clear", "danger"],
            [Grading("check", ["no", "yes"])],
            list(state_names),
            {},
            {"wait": Action("wait", {"c": 1}, 5), "go": Action("go", {"c": 0}, 10)},
            "wait",
            "go",
            {
                Situation(state, (), CLEAR, (1,)): {"go": 1},
                Situation(state, (), DANGER, (1,)): {"wait": 0.9, "go": 0.1},
            },
        )
        self.supervisor = Supervisor(policy, "id", seed=0, data_timeout=data_timeout, verdict_timeout=0.2, **options)
        self.ros, self.steady = 10**12, 0.0

    @property
    def now(self):
        return Now(self.ros, self.steady)

    def tick(self, seconds=0.0):
        self.ros, self.steady = self.ros + round(seconds * 1e9), self.steady + seconds
        return self.supervisor.tick(self.now)

    def send(self, source, **fields):
        report = Report(source, "id", self.ros, predicted=CLEAR, grade=None if source == PERCEPTION else 1)
        return self.supervisor.on_report(dataclasses.replace(report, **fields), self.now)

    def observe(self, verdict=None, **fields):
        self.tick(0.02)
        self.send(PERCEPTION, **fields)
        self.send("check", **fields | (verdict or {}))
        return self.tick()


def jump_back(rig):
    rig.ros -= 10**11
    return rig.tick()


FAULTS = {
    "stale data": lambda rig: rig.tick(0.6),
    "NaN": lambda rig: rig.observe(fault="NaN"),
    "late or dead: check": lambda rig: (rig.tick(0.02), rig.send(PERCEPTION), rig.tick(0.21))[-1],
    "does not cover ẑ=(), k̂=0, v=(0,)": lambda rig: rig.observe({"grade": 0}, encounter="next"),
    "does not cover ẑ=(), k̂=0, v=(7,)": lambda rig: rig.observe({"grade": 7}),
    "v=(-1,)": lambda rig: rig.observe({"grade": None}),
    "k̂=5": lambda rig: rig.observe(predicted=5),
    "time jumped back": jump_back,
    "different bundles": lambda rig: rig.observe({"bundle": "other"}),
    "carry the same stamp": lambda rig: rig.observe({"digest": 1}),
    "ahead of the clock": lambda rig: rig.observe(stamp=rig.ros + 10**10),
    "not a verifier of this bundle": lambda rig: rig.send("stranger"),
}


@pytest.mark.parametrize("is_verdict_due, seconds, words", [(False, 0.5, "stale data"), (True, 0.2, "late or dead")])
def test_it_says_when_silence_will_become_a_fault(is_verdict_due, seconds, words):
    rig = Rig()
    rig.observe()
    if is_verdict_due:
        rig.tick(0.02)
        rig.send(PERCEPTION)
    assert rig.supervisor.seconds_to_timeout(rig.now) == pytest.approx(seconds)
    assert not rig.tick(seconds - 0.001).fault
    assert words in rig.tick(0.002).fault
    rig.tick(1)
    assert rig.supervisor.seconds_to_timeout(rig.now) > 1000


def test_a_monitor_that_warns_or_falls_silent_waits_for_no_tick():
    rig = Rig(stop_on_drift=True)
    assert rig.supervisor.on_alarm(DRIFT_MONITOR, "", rig.now) is None
    rig.tick(0.28)
    assert not rig.observe().fault
    assert rig.supervisor.seconds_to_timeout(rig.now) == pytest.approx(0.2)
    assert rig.supervisor.on_alarm(DRIFT_MONITOR, "drift", rig.now).fault == "drift"


def test_with_no_data_it_takes_the_safe_action():
    decision = Rig().tick()
    assert (decision.action, decision.safe, decision.fault) == ("wait", True, "no data yet")


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_gives_the_safe_action_until_its_cause_is_gone(words):
    rig = Rig()
    assert rig.observe().action == "go"
    decision = FAULTS[words](rig)
    assert (decision.action, decision.control) == ("wait", {"c": 1})
    assert words in decision.fault
    rig.observe()
    assert rig.observe().action == "go"


def test_silence_replaces_an_earlier_fault():
    rig = Rig()
    assert rig.tick(9).fault == "no data yet"
    assert FAULTS["late or dead: check"](rig).fault == "late or dead: check"
    assert "stale data" in rig.tick(0.4).fault


def test_an_old_observation_is_stale_however_lately_it_came():
    rig = Rig()
    assert "stale data" in rig.observe(stamp=rig.ros - 10**9).fault


def test_a_prediction_is_never_joined_to_another_observations_verdict():
    rig = Rig()
    assert rig.send(PERCEPTION, stamp=rig.ros) is None
    assert rig.send("check", stamp=rig.ros + 1) is None
    assert rig.tick().fault == "no data yet"
    assert rig.send("check", stamp=rig.ros).basis.stamp == rig.ros


def test_at_50_hz_it_waits_as_long_as_the_model_does():
    rig = Rig()
    decisions = [rig.observe(predicted=DANGER) for _ in range(50 * 1500)]
    draws = {decision.basis.number: decision.action for decision in decisions}
    waits = list(draws.values()).count("wait")
    assert waits / len(draws) == pytest.approx(0.9, abs=0.05)
    assert 5 * waits + 10 * (len(draws) - waits) == pytest.approx(1500, abs=10)


def test_a_new_encounter_ends_going_but_never_a_wait():
    rig = Rig()
    assert rig.observe(encounter="a").action == "go"
    assert rig.observe(encounter="a", predicted=DANGER).action == "go"
    assert rig.observe(encounter="b", predicted=DANGER).action == "wait"
    assert rig.observe(encounter="c").action == "wait"


def test_a_flickering_fault_gives_no_extra_draws():
    rig = Rig()
    for _ in range(50):
        rig.observe(fault="NaN")
        assert rig.observe(predicted=DANGER).basis.number == 1


def test_queues_stay_bounded_under_a_flood():
    rig = Rig()
    for offset in range(10_000):
        rig.send(PERCEPTION, stamp=rig.ros + offset)
    assert len(rig.supervisor.joiner) <= MAX_PENDING
    assert rig.tick(0.3).fault == "late or dead: check"
    assert rig.observe().action == "go"


@pytest.mark.parametrize(
    ("values", "age", "words"),
    [(None, 0, "no data yet"), ({"z": 1}, 10**9, "stale"), ({"z": 2}, 0, "ẑ=(2,)"), ({"z": 1.5}, 0, "whole number")],
)
def test_a_state_that_cannot_be_used(values, age, words):
    rig = Rig(["z"])
    if values:
        rig.supervisor.on_state(values, rig.ros - age, rig.now)
    assert words in rig.observe().fault
    rig.supervisor.on_state({"z": 1.0}, rig.ros, rig.now)
    assert rig.observe().basis.state == {"z": 1}


def test_stopping_on_drift_also_needs_the_monitor_alive():
    rig = Rig(stop_on_drift=True)
    assert rig.observe().fault == "late or dead: drift monitor"
    for alarm, action in (("", "go"), ("drift", "wait"), ("", "go")):
        rig.supervisor.on_alarm(DRIFT_MONITOR, alarm, rig.now)
        assert rig.observe().action == action


def test_a_verdict_from_before_a_jump_back_does_not_shut_out_the_new_time():
    rig = Rig()
    rig.observe()
    rig.tick(0.02)
    before = rig.ros
    rig.send(PERCEPTION)
    jump_back(rig)
    rig.send("check", stamp=before)
    assert "late or dead: perception" in rig.tick(0.3).fault
    assert rig.observe().action == "go"


@pytest.mark.parametrize(("period", "stale_after"), [(0.1, 0.5), (0.52, 0.75)])
def test_the_automatic_timeout_allows_for_a_slow_sensor(period, stale_after):
    rig = Rig(data_timeout=0.0)
    for _ in range(3):
        rig.tick(period - 0.02)
        rig.observe()
    assert not rig.tick(stale_after - 0.01).fault
    assert "stale" in rig.tick(0.02).fault
