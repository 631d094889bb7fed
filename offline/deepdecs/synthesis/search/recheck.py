"""Storm's independent check of computed values: it parses, builds and solves the model by itself."""

import math
import time
from collections.abc import Mapping

import numpy as np

from deepdecs.feedback import log
from deepdecs.model.language.program import Program
from deepdecs.model.queries.storm import StormChecker, Undecided
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import MismatchError

_AGREEMENT = 1e-7
_NEAR_THRESHOLD = 1e-10
_USUALLY_CHECKED = 3


class Rechecker:
    def __init__(self, program: Program, requirements: Requirements) -> None:
        self._name, self._requirements = program.source.name, requirements
        self._storm = StormChecker(program, requirements.queries)

    def confirm(self, controller: Mapping[str, float], values: Array) -> bool:
        """Whether Storm finds the constraints met. Raises MismatchError unless its first values are `values`."""
        requirements, found = self._requirements, self._storm.values(controller)
        for query, ours, storms in zip(requirements.queries, values, found, strict=False):
            if not math.isclose(ours, storms, rel_tol=_AGREEMENT, abs_tol=1e-14):
                raise MismatchError(
                    f"{self._name}: `{query.text}` was computed as {float(ours)!r}, and Storm gives {float(storms)!r}, "
                    f"for {dict(controller)}. The result is withheld."
                )
        try:
            return all(self._storm.meets(controller, requirements.constraints))
        except Undecided as error:
            log.warning(f"{error}; the controller {dict(controller)} is left out")
            return False

    def confirm_front(
        self, problem: Problem, archive: Archive, seconds: float, due: float = math.inf
    ) -> tuple[Archive, int]:
        """The points that stand, and how many were checked: the ends, any on a threshold, and more as time allows.

        Once the result is `due`, by `time.monotonic`, one point and those on a threshold must do.
        """
        count = len(archive)
        borderline = self._requirements.borderline(archive.values, _NEAR_THRESHOLD).sum(axis=0) > 0
        first = [0, count - 1, count // 2][:count]
        order = dict.fromkeys([*first, *np.random.default_rng(0).permutation(count).tolist()])
        deadline, stands, checked = time.monotonic() + seconds, np.ones(count, dtype=bool), 0
        for point in order:
            has_time = time.monotonic() < (due if checked < _USUALLY_CHECKED else min(deadline, due))
            if has_time or not checked or borderline[point]:
                stands[point] = self.confirm(
                    problem.evaluator.named(archive.columns[:, point]), archive.values[:, point]
                )
                checked += int(stands[point])
        return archive.only(stands), checked
