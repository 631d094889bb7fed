"""One list of people from several sensors. Each sensor's are tracked apart, since each has its own time and bias."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from deepdecs_ros.mobile.following import Followed
from deepdecs_ros.mobile.tracking import People

Tracked = TypeVar("Tracked", People, Followed)

#: Two sensors' people who are nearer than this are one. A lidar sees shins and a camera a chest.
_SAME_METRES = 0.4
_STALE_SECONDS = 1.0
#: Keeps each sensor's ids apart from the others'.
_ID_BITS = 56


def merged(lead: Tracked, others: Iterable[tuple[float, Tracked]]) -> Tracked:
    """Everyone, as of the lead's frame. Each of `others` is a sensor's people, after their age in seconds.

    Of someone whom two sensors know, the one that saw them last is heard.
    """
    everyone = lead
    for number, (age, people) in enumerate(others, start=1):
        if abs(age) <= _STALE_SECONDS and len(people.ids):
            everyone = _joined(everyone, _carried_on(people, age, number), slack=max(age, 0))
    return everyone


def _carried_on(people: Tracked, seconds: float, number: int) -> Tracked:
    moved = {"ids": people.ids ^ (number << _ID_BITS), "positions": people.positions + people.velocities * seconds}
    if isinstance(people, Followed):
        moved["recent_positions"] = people.recent_positions + people.recent_velocities * seconds
    return people._replace(**moved)


def _joined(first: Tracked, second: Tracked, slack: float) -> Tracked:
    """Each person is paired at most once, so two who are close together stay two if either sensor tells them apart."""
    distances = np.abs(first.positions[:, None] - second.positions)
    keeps_first, keeps_second = np.ones(len(first.ids), dtype=bool), np.ones(len(second.ids), dtype=bool)
    rows, columns = np.nonzero(distances <= _SAME_METRES)
    paired_rows, paired_columns = set(), set()
    for _, row, column in sorted(zip(distances[rows, columns].tolist(), rows.tolist(), columns.tolist(), strict=True)):
        if row not in paired_rows and column not in paired_columns:
            paired_rows.add(row)
            paired_columns.add(column)
            keeps_first[row] = first.missed[row] <= second.missed[column] + slack
            keeps_second[column] = not keeps_first[row]
    pairs = zip(first.only(keeps_first), second.only(keeps_second), strict=True)
    return type(first)(*(np.concatenate(pair) for pair in pairs))
