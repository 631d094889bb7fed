import math

import pytest

from deepdecs_ros.control.ramp import Ramp
from deepdecs_ros.mobile.way_ahead import Command


def speeds(ramp, times, velocity=1 + 0j):
    sent = []
    for time in times:
        ramp.on_command(round(time * 1e9))
        sent.append(min(abs(velocity), ramp.most_speed(Command(velocity, 0.0))))
        ramp.on_output(sent[-1] * velocity / abs(velocity))
    return sent


def test_the_speed_rises_with_time_and_not_with_the_number_of_commands():
    assert speeds(Ramp(0.5), [0, 0.1, 0.1, 0.12, 0.3]) == pytest.approx([0.05, 0.1, 0.1, 0.11, 0.2])


def test_a_stop_between_two_commands_starts_it_from_rest_and_costs_no_time():
    ramp = Ramp(2.0)
    assert speeds(ramp, [step / 10 for step in range(10)])[-1] == 1
    ramp.on_output(0j)
    assert speeds(ramp, [1.0]) == pytest.approx([0.2])


@pytest.mark.parametrize(("time", "speed"), [(2.0, 0.675), (60.0, 0.05), (0.5, 0.05)])
def test_a_pause_or_a_jump_back_gives_no_jump_in_speed(time, speed):
    ramp = Ramp(0.5)
    speeds(ramp, [step / 10 for step in range(11)])
    assert speeds(ramp, [time]) == pytest.approx([speed])


def test_reversing_starts_from_rest():
    ramp = Ramp(0.5)
    speeds(ramp, [step / 10 for step in range(11)])
    assert speeds(ramp, [1.1], -1 + 0j) == pytest.approx([0.05])


def test_with_no_acceleration_there_is_no_ramp():
    assert Ramp(None).most_speed(Command(1 + 0j, 0.0)) == math.inf
