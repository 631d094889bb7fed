"""Closing in on a front of two objectives: the first is minimised under ever finer limits on the second.

This is the ε-constraint method. The limits cut the second cost into strips, and each strip has a floor for the first.
The strips that the front covers worst are halved first, so the gap is as small as it can be whenever the time is up.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from deepdecs.synthesis.results import gaps
from deepdecs.synthesis.search.problem import MAX_POINTS
from deepdecs.synthesis.search.search_state import SearchState
from deepdecs.synthesis.search.solvers.goals import Goals
from deepdecs_ros.arrays import Array

#: From a limit on the second cost and a gap, as for a programme, to a floor for the first. None if nothing is that low.
LeastFirst = Callable[[float, float | None], float | None]


class EpsilonConstraint:
    def __init__(
        self, ideal: Array, state: SearchState, goals: Goals, least_first: LeastFirst, continuous: bool
    ) -> None:
        """`ideal` is a bound on each cost by itself. `least_first` also offers the controllers that it finds."""
        self._state, self._goals, self._least_first, self._continuous = state, goals, least_first, continuous
        #: (strips, 2): each strip's floor, and its start. It reaches up to the next one's start, and includes that.
        self.bound = ideal[None].copy()
        self._barren: set[float] = set()  # the starts of strips in which a probe found nothing new
        self._stuck: set[float] = set()  # and of those about which a further one proved nothing

    def probes(self) -> Iterator[None]:
        while np.isfinite(self.bound[:, 1]).all():
            if self._continuous and len(self._state.archive) >= MAX_POINTS:
                return
            units = gaps.spans(self._state.archive.costs, self.bound)
            depths = self._depths(self.bound, units)
            depths[np.isin(self.bound[:, 1], list(self._stuck)) | (depths == math.inf)] = 0
            if not depths.any():
                return
            # Measuring all the strips is slow, so each round probes several.
            count = min(np.count_nonzero(depths > 0.7 * depths.max()), 1 + len(depths) // 4)
            for start in self.bound[np.argsort(-depths)[:count], 1]:
                self._probe(start, units)
                yield

    def _probe(self, start: float, units: Array) -> None:
        """Minimise the first cost up to the middle of a strip or, where that was in vain, up to its top."""
        front, before = self._state.archive.costs, self.bound
        depth = self._depth(start, units)
        if not depth:
            return
        strip = int(np.searchsorted(self.bound[:, 1], start))
        floor, stop = self.bound[strip, 0], self._stops()[strip]
        # From `top` on, some point of the front already covers the strip twice as well.
        covering = front[front[:, 0] <= floor + depth * units[0] / 2]
        top = min(stop, (covering - self._goals.slack(covering) / 2)[:, 1].min(initial=math.inf))
        limit = top if start in self._barren or top == math.inf else (start + top) / 2
        if start < limit < stop:
            self.bound = np.insert(self.bound, strip + 1, [floor, limit], axis=0)
        # The linear programme is tried first, since it costs a hundredth of the mixed-integer one.
        for gap in [None] if self._continuous else [None, depth * units[0] / 8]:
            self._raise_floors(limit, self._least_first(limit, gap))
            if self._depth(start, units) <= 0.75 * depth:
                break
        if self._state.archive.costs is front:
            if start in self._barren and np.array_equal(before, self.bound):
                self._stuck.add(start)
            self._barren.update((start, limit))

    def _raise_floors(self, limit: float, floor: float | None) -> None:
        below = self._stops() <= limit
        if floor is None:
            self.bound = self.bound[~below]
        else:
            self.bound = np.where(below[:, None], np.maximum(self.bound, [floor, -math.inf]), self.bound)

    def _stops(self) -> Array:
        return np.append(self.bound[1:, 1], math.inf)

    def _depth(self, start: float, units: Array) -> float:
        """0 if the strip is gone."""
        return float(self._depths(self.bound[self.bound[:, 1] == start], units).max(initial=0))

    def _depths(self, strips: Array, units: Array) -> Array:
        front = self._state.archive.costs
        return np.asarray(gaps.shortfalls(front - self._goals.slack(front), strips, units))
