import pytest

from deepdecs_ros.control.status import Progress, State


class Clocked:
    def __init__(self):
        self._progress, self._now = Progress(patience=5.0), 0

    def spend(self, seconds, state, *, is_asked=True, speed=0.0):
        for _ in range(round(10 * seconds)):
            self._now += 100_000_000
            reported = self._progress.update(self._now, state, is_asked=is_asked, speed=speed)
        return reported


def test_waiting_becomes_blocked_only_while_the_planner_wants_to_drive():
    gate = Clocked()
    assert gate.spend(60, State.WAITING, is_asked=False) == (State.WAITING, 0)
    assert gate.spend(4, State.WAITING) == (State.WAITING, pytest.approx(3.9))
    assert gate.spend(2, State.WAITING) == (State.BLOCKED, pytest.approx(5.9))


@pytest.mark.parametrize(
    ("seconds", "state", "options", "afterwards"),
    [
        (0.3, State.PASSING, {"speed": 0.2}, State.BLOCKED),
        (5, State.WAITING, {"is_asked": False}, State.BLOCKED),
        (2, State.SLOWED, {"speed": 0.4}, State.WAITING),
        (11, State.WAITING, {"is_asked": False}, State.WAITING),
    ],
)
def test_a_twitch_or_a_recovery_does_not_end_it_and_getting_on_does(seconds, state, options, afterwards):
    gate = Clocked()
    gate.spend(6, State.WAITING)
    assert gate.spend(seconds, state, **options)[0] in (state, afterwards)
    assert gate.spend(1, State.WAITING)[0] is afterwards
