"""Joining the prediction and the verdicts of one observation, by its stamp alone."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from deepdecs_ros.control.records import PERCEPTION, Report

MAX_PENDING = 64


class _Pending(NamedTuple):
    opened: float  # when its first report came, in seconds on the steady clock
    reports: dict[str, Report]  # by source


class Joiner:
    """Holds at most `MAX_PENDING` observations, each for at most `timeout` seconds."""

    def __init__(self, verifiers: Sequence[str], timeout: float) -> None:
        self.sources = (PERCEPTION, *verifiers)
        self._timeout = timeout
        self._pending: dict[int, _Pending] = {}
        self._closed = -1  # stamps up to this one are finished with
        self._expired: deque[int] = deque(maxlen=MAX_PENDING)  # and so are these

    def __len__(self) -> int:
        return len(self._pending)

    def add(self, report: Report, now: float) -> list[Report] | None:
        """The reports of all sources, in order, if this one completes its observation in time."""
        if report.stamp <= self._closed or report.stamp in self._expired:
            return None
        opened, reports = self._pending.setdefault(report.stamp, _Pending(now, {}))
        reports[report.source] = report
        if len(reports) == len(self.sources) and now - opened <= self._timeout:
            self._close(report.stamp)
            return [reports[source] for source in self.sources]
        if len(self._pending) > MAX_PENDING:
            # The newest goes, so that the oldest can still expire and name the source that is late.
            self._pending.popitem()
        return None

    def expire(self, now: float) -> list[str]:
        """Drop the observations that have waited too long, and name the sources that they waited for."""
        late = {stamp: entry.reports for stamp, entry in self._pending.items() if now - entry.opened > self._timeout}
        if not late:
            return []
        for stamp in late:
            del self._pending[stamp]
        self._expired.extend(late)
        # Only a prediction shows how far time has come. A lone verdict may be from before a jump back, and closing
        # its stamp would shut out every observation until the clock had caught up.
        predicted = [stamp for stamp, reports in late.items() if PERCEPTION in reports]
        self._close(max(predicted, default=self._closed))

        heard = next(iter(late.values()))
        missing = [source for source in self.sources if source not in heard]
        # If all did answer, the last of them was too late.
        return missing or list(heard)[-1:]

    def reset(self) -> None:
        """Start afresh, after a jump back in time."""
        self._pending.clear()
        self._expired.clear()
        self._closed = -1

    def _close(self, stamp: int) -> None:
        self._closed = stamp
        self._pending = {later: entry for later, entry in self._pending.items() if later > stamp}
