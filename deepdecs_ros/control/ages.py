"""How long a message was under way or in a queue, from the times at which it was sent and taken.

The sender may be another computer, whose clock is off. A queue empties in moments, while such an offset stays. So a
delay that has been the same for a second is taken for the offset, and messages count as late only against that.
"""

_STEADY_SECONDS = 1.0


class Ages:
    """For one topic. A message older than `limit` is late. Times are seconds on each computer's wall clock."""

    def __init__(self, limit: float) -> None:
        self._limit, self._offset = limit, 0.0
        self._first_late: tuple[float, float] | None = None  # of an unbroken run: when it was taken, and its delay

    def age(self, sent: float, taken: float) -> float:
        delay = taken - sent
        if delay - self._offset <= self._limit:
            self._offset, self._first_late = min(self._offset, delay), None
        elif self._first_late is None or abs(delay - self._first_late[1]) > self._limit:
            self._first_late = (taken, delay)
        elif taken - self._first_late[0] >= _STEADY_SECONDS + self._limit:
            self._offset, self._first_late = delay, None
        return delay - self._offset
