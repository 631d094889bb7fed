"""Joining the prediction and the verdicts of one observation, by its stamp alone."""

from collections.abc import Sequence

from deepdecs_ros.control.records import PERCEPTION, Report

MAX_PENDING = 64


class Joiner:
    """Holds at most `MAX_PENDING` observations, each for at most `patience` seconds."""

    def __init__(self, verifiers: Sequence[str], patience: float) -> None:
        self.sources = (PERCEPTION, *verifiers)
        self._patience = patience
        self._pending: dict[int, tuple[float, dict[str, Report]]] = {}
        self._closed = -1  # stamps up to this one are finished with

    def __len__(self) -> int:
        return len(self._pending)

    def add(self, report: Report, now: float) -> list[Report] | None:
        """The reports of all sources, in order, if this one completes its observation in time."""
        if report.stamp <= self._closed:
            return None
        opened, reports = self._pending.setdefault(report.stamp, (now, {}))
        reports[report.source] = report
        if len(reports) == len(self.sources) and now - opened <= self._patience:
            self._close(report.stamp)
            return [reports[source] for source in self.sources]
        if len(self._pending) > MAX_PENDING:
            # The newest goes, so that the oldest can still expire and name the source that is late.
            self._pending.popitem()
        return None

    def expire(self, now: float) -> list[str]:
        """Drop the observations that have waited too long, and name the sources that they waited for."""
        late = [stamp for stamp, (opened, _) in self._pending.items() if now - opened > self._patience]
        if not late:
            return []
        reports = self._pending[late[0]][1]
        missing = [source for source in self.sources if source not in reports] or list(reports)[-1:]
        self._close(max(late))
        return missing

    def reset(self) -> None:
        self._pending.clear()
        self._closed = -1

    def _close(self, stamp: int) -> None:
        self._closed = stamp
        self._pending = {later: entry for later, entry in self._pending.items() if later > stamp}
