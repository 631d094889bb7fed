"""Picking one controller from a front by the study's rule, and its post-selection intervals.

The pick was chosen because its counts looked good, so intervals from those counts alone would be optimistic. The search
is repeated on a fifth of the evidence, and the rest gives that choice, the reference, a valid interval.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from deepdecs.feedback import log, quietly
from deepdecs.intervals.estimate import Thin
from deepdecs.intervals.robust import RobustConstraints
from deepdecs.intervals.uncertain import REGION_SHARE, Bounds, ControlVariateBounds
from deepdecs.pipeline.bundling import DEFAULT_CONFIDENCE
from deepdecs.pipeline.measured_model import MeasuredModel, bounded_by
from deepdecs.quantify.contexts import THIN
from deepdecs.quantify.evidence import Evidence, split_evidence
from deepdecs.study.schema import Study
from deepdecs.study.sections import Pick
from deepdecs.synthesis.results.front import APPROXIMATE, Front, SearchInterrupted
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.errors import InfeasibleError, InputError, suggest

_NAMED = 3
_PROBES = 100


class SampleSplit:
    """Splits a model's evidence into a selection part and a held-out part. The search on the first is lazy."""

    def __init__(self, model: MeasuredModel, options: SearchOptions) -> None:
        assert model.evidence, "there is no evidence to split"
        self._model, self._evidence = model, model.evidence
        self._options = dataclasses.replace(options, checkpoint=None, recheck_seconds=0, thorough=False)

    @property
    def is_worthwhile(self) -> bool:
        """Whether the queries are cheap enough, and the effective sample size large enough, to split."""
        evidence, uncertain = self._evidence, self._model.uncertain
        bounded = [row for row in range(len(self._model.objectives)) if uncertain.has_interval(row)]
        return (
            evidence.counts.sum(axis=(0, 2)).min() >= _LEAST_INPUTS * uncertain.numbers.design_effect
            and (evidence.groups or _LEAST_GROUPS) >= _LEAST_GROUPS
            and bool(bounded)
            and all(map(uncertain.is_quick, bounded))
        )

    @functools.cached_property
    def front(self) -> Front | None:
        """By the small part's estimates. None if that part lacks a class, or no controller meets the constraints."""
        small, _ = self._parts
        assert small.evidence
        if not small.evidence.counts.sum(axis=(0, 2)).all():
            return None
        try:
            with quietly():
                return small.front(self._options)
        except (InfeasibleError, InputError):  # such as a division by a rate that this part measures as 0
            return None
        except SearchInterrupted:
            raise KeyboardInterrupt from None  # this is not the study's own front

    def margin(self, point: int, row: int, confidence: float) -> float:
        """The approximate half-width of the interval of a controller like this point of `front`."""
        assert self.front, "there is no such point"
        (found,) = self._parts[0].uncertain.estimates(self.front.controllers[point], [row], confidence)
        error_on_the_rest = found.standard_error * math.sqrt(_SHARE / (1 - _SHARE))
        return float(_SLACK * -ndtri((1 - confidence) / 2) * error_on_the_rest)

    def bounds(self, reference: int | None, confidence: float, ends: int) -> Bounds:
        """Bounds for every controller, which are tight near `reference`, a point of `front`.

        Each interval holds at the confidence, and so do any `ends` one-sided bounds jointly.
        """
        if reference is None or self.front is None:
            # The data decided that there is no reference, so the reference's share of the risk cannot be taken back.
            return self._model.uncertain.bounds_at(1 - REGION_SHARE * (1 - confidence))
        small, rest = self._parts
        held_out = small.uncertain.filled_with(rest)
        return ControlVariateBounds(
            self._model.uncertain, self.front.controllers[reference], held_out, confidence, ends
        )

    @functools.cached_property
    def _parts(self) -> tuple[MeasuredModel, Evidence]:
        small, rest = split_evidence(self._evidence, _SHARE, np.random.default_rng([self._options.seed, _STREAM]))
        return dataclasses.replace(self._model, evidence=small), rest


class Picker:
    """Applies the study's rule to a front. The rule's choice on the split's front is the intervals' reference."""

    def __init__(self, study: Study, model: MeasuredModel, front: Front, split: SampleSplit | None = None) -> None:
        self._study, self._model, self._front, search = study, model, front, study.search
        self._confidence = search.confidence or DEFAULT_CONFIDENCE
        # Where the front was proven in time, the split's may be too, and then it is the same on every machine.
        budget = search.budget / 5 if front.method == APPROXIMATE else search.budget
        self._split = split or SampleSplit(model, SearchOptions(search.grid, budget, study.seed))
        self._limits = [
            (bounded_by(model.requirements.objectives[column].query, relation, limit), column)
            for relation, named in ((">=", study.pick.at_least), ("<=", study.pick.at_most))
            for name, limit in named.items()
            for column in [front.objectives.index(name)]
        ]

    def point(self) -> int:
        """The point that is best in one objective or in a weighted sum, among those within the study's limits."""
        study, model, front = self._study, self._model, self._front
        within = self._best_within_limits(front)
        if not within:
            raise self._out_of_reach()
        point = self._first_robust(within) if study.search.confidence and self._limits else within[0]
        if model.evidence and model.evidence.context.width and not model.own_search:  # whose pick is counted anew
            warn_about_thin(model.thin(front.controllers[point]))
        return point

    def predictions(self, point: int, front: Front | None = None) -> dict[str, Prediction]:
        """For a point of any front of the model, and tight for those like the rule's choice."""
        return self._model.predictions(front or self._front, point, self._confidence, self._bounds)

    @functools.cached_property
    def _bounds(self) -> Bounds:
        if not self._split.is_worthwhile:
            return self._model.uncertain.bounds_at(self._confidence)
        # What is promised: each objective's bad end, and each limit's.
        ends = {(column, not maximise) for column, maximise in enumerate(self._front.maximise)}
        ends |= {(column, limit.is_upper_bound) for limit, column in self._limits}
        return self._split.bounds(self._reference(), self._confidence, len(ends))

    def _reference(self) -> int | None:
        """The rule's choice on the split's front. A poor one widens the intervals, but keeps them valid."""
        split, front = self._split, self._split.front
        if front is None:
            return None
        within = self._best_within_limits(front)
        if not within:
            missed = [Requirements([], [one]).shortfall(front.values.T[[column]]) for one, column in self._limits]
            return int(np.sum(missed, axis=0).argmin())
        if not self._study.search.confidence:
            return within[0]

        def has_room(point: int) -> bool:
            """Whether it stays within the limits by the margin that its intervals will need."""
            margins = ((limit, column, split.margin(point, column, self._confidence)) for limit, column in self._limits)
            return all(abs(front.values[point, column] - one.threshold) >= margin for one, column, margin in margins)

        return within[min(bisect.bisect_left(within, True, key=has_room), len(within) - 1)]

    def _best_within_limits(self, front: Front) -> list[int]:
        """The points whose estimates are within the limits, the best first."""
        within = np.ones(len(front), dtype=bool)
        for limit, column in self._limits:
            within &= holds(limit, front.values[:, column])
        return [int(point) for point in np.argsort(_costs(self._study.pick, front), kind="stable") if within[point]]

    def _first_robust(self, points: list[int]) -> int:
        robust = RobustConstraints(self._model.uncertain, self._limits, self._confidence, self._bounds)
        controllers, stride = [self._front.controllers[point] for point in points], math.ceil(len(points) / _PROBES)
        passes = functools.cache(lambda place: not robust.failures(controllers[place]))
        # A dense front is probed in strides, since each interval takes a while.
        probes = sorted({*range(0, len(points), stride), len(points) - 1})
        for probe in filter(passes, probes):
            return points[next(filter(passes, range(max(probe - stride + 1, 0), probe + 1)))]
        raise robust.infeasible("on the front", [controllers[probe] for probe in probes], self._study.classes)

    def _out_of_reach(self) -> InfeasibleError:
        lines = ["no controller on the front is within the limits under `pick`:"]
        for limit, column in self._limits:
            values = self._front.values[:, column]
            lines.append(
                f"  {limit.text}: the front reaches {values.min() if limit.is_upper_bound else values.max():.10g}"
            )
        return InfeasibleError("\n".join(lines))


def warn_about_thin(thin: Sequence[Thin]) -> None:
    if not thin:
        return
    named = [f"{one.name} ({one.samples})" for one in thin[:_NAMED]]
    more = f"; and {len(thin) - _NAMED} more" if len(thin) > _NAMED else ""
    log.warning(
        f"the picked controller depends on situations with under {THIN} samples, which widens its intervals: "
        f"{'; '.join(named)}{more}"
    )


def _costs(rule: Pick, front: Front) -> Array:
    """What the rule minimises, for each point."""
    costs = np.zeros(len(front))
    for name, weight in (rule.weights or {rule.best or front.objectives[0]: 1.0}).items():
        if name not in front.objectives:
            raise InputError(f"pick: there is no objective '{name}'{suggest(name, front.objectives)}")
        column = front.objectives.index(name)
        if weight:  # 0 times an infinite reward has no value
            costs += front.values[:, column] * (-weight if front.maximise[column] else weight)
    return costs


_SHARE = 0.2
#: With fewer inputs of some class, or fewer groups, too little would be left for either part.
_LEAST_INPUTS, _LEAST_GROUPS = 25, 10
#: The intervals come out about this much wider than the normal ones of the large part.
_SLACK = 1.3
_STREAM = 30
