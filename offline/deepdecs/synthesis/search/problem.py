"""What every search shares: the problem, the archive of the front so far, its checkpoint, and Storm's re-check."""

import dataclasses
import io
import math
import time
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.model.language.program import Program
from deepdecs.model.queries.storm import StormChecker, Undecided
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.pareto import clear_dominated, pareto_rows
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.space import Space
from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.errors import MismatchError


class ExactThresholds:
    """Decides by Storm's exact arithmetic whether a controller on a threshold may join the front.

    Millions of controllers may tie, as under P>=1, so one answer serves all whose value is the same to the last bit.
    The re-check of the front then asks again for each point that is left.
    """

    def __init__(self, program: Program, requirements: Requirements, evaluator: Evaluator) -> None:
        self._requirements, self._named = requirements, evaluator.named
        self._storm = StormChecker(program, requirements.queries)
        self._verdicts: dict[tuple[int, float], bool] = {}

    def admits(self, columns: Array, values: Array) -> Array:
        """(n,): which of these valid controllers meet each constraint on whose threshold they lie."""
        requirements, admitted = self._requirements, np.ones(columns.shape[1], dtype=bool)
        for number, (row, on_threshold) in enumerate(
            zip(requirements.constraint_rows, requirements.borderline(values), strict=True)
        ):
            asked = np.flatnonzero(on_threshold & admitted)
            distinct, firsts, places = np.unique(values[row, asked], return_index=True, return_inverse=True)
            examples = zip(distinct.tolist(), columns[:, asked[firsts]].T, strict=True)
            admitted[asked] = np.array([self._verdict(number, *example) for example in examples], dtype=bool)[places]
        return admitted

    def _verdict(self, constraint: int, value: float, column: Array) -> bool:
        if (constraint, value) not in self._verdicts:
            try:
                (meets,) = self._storm.meets(self._named(column), [self._requirements.constraints[constraint]])
            except Undecided as error:
                log.warning(f"{error}; controllers with the value {value!r} are left out")
                meets = False
            self._verdicts[constraint, value] = meets
        return self._verdicts[constraint, value]


#: A front that is continuous, or not proven exact, is thinned to this many.
MAX_POINTS = 2000
#: Of a long horizon's steps: a rough estimate for every controller, and a closer one for those that it leaves.
_SCREENING_SHARES = (1 / 50, 1 / 12)


@dataclass(frozen=True)
class Archive:
    """The front so far, one column a point. While it is empty, `miss` is the nearest infeasible controller."""

    columns: Array  # (parameters, points)
    values: Array  # (queries, points)
    costs: Array  # (points, objectives), sorted by the first
    miss: tuple[float, Array, Array] | None = None  # shortfall, column, values
    evaluated: int = 0
    invalid: str = ""  # why some candidate was no controller

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def best_columns(self) -> Array:
        """(parameters, n): the front, or while there is none, the nearest miss."""
        return self.miss[1][:, None] if self.miss and not len(self) else self.columns

    def only(self, rows: Array) -> "Archive":
        return dataclasses.replace(
            self, columns=self.columns[:, rows], values=self.values[:, rows], costs=self.costs[rows]
        )

    def joined(self, other: "Archive") -> "Archive":
        """The merged front. The first of equal points is kept, so the number of workers does not matter."""
        fresh = np.ones(len(other), dtype=bool)
        clear_dominated(self.costs, other.costs, fresh)
        misses = [miss for miss in (self.miss, other.miss) if miss]
        counts = (
            min(misses, key=lambda miss: miss[0], default=None),
            self.evaluated + other.evaluated,
            self.invalid or other.invalid,
        )
        if not fresh.any():
            return Archive(self.columns, self.values, self.costs, *counts)
        other = other.only(fresh)
        columns, values = np.hstack([self.columns, other.columns]), np.hstack([self.values, other.values])
        costs = np.vstack([self.costs, other.costs])
        return Archive(columns, values, costs, *counts).only(pareto_rows(costs))


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to judge controllers."""

    evaluator: Evaluator
    requirements: Requirements
    space: Space
    thresholds: ExactThresholds

    def empty(self) -> Archive:
        values = np.zeros((len(self.requirements.queries), 0))
        return Archive(np.zeros((len(self.space.defaults), 0)), values, self.requirements.costs(values))

    def valid(self, columns: Array) -> tuple[Array, str]:
        """Which columns are controllers of the space, and why one is not."""
        valid, reason = self.evaluator.valid(columns)
        return valid & self.space.within_limits(columns), reason

    def nondominated(self, columns: Array, front: Array, values: Array | None = None) -> Archive:
        """The feasible controllers among `columns` that no point of `front`, given as costs, covers."""
        count = columns.shape[1]
        if values is None and len(front) and self.evaluator.can_screen:
            columns = self._screened(columns, front)
            if not columns.shape[1]:
                return dataclasses.replace(self.empty(), evaluated=count)
        values = self.evaluator.values(columns) if values is None else values
        costs, alive = self.requirements.costs(values), self.requirements.may_be_feasible(values)
        clear_dominated(front, costs, alive)
        validity, miss = self.evaluator.validity, None
        # Validity costs as much as the values, so it is asked only where the answer can matter.
        asked = np.flatnonzero(alive | (not len(front) or (validity is not None and validity.may_be_fatal)))
        valid, reason = self.valid(columns[:, asked]) if len(asked) else (alive[asked], "")
        alive[asked[~valid]] = False
        if self.requirements.constraints and alive.any():
            alive[alive] = self.thresholds.admits(columns[:, alive], values[:, alive])
        if not len(front) and not alive.any() and valid.any():
            shortfall = self.requirements.shortfall(values[:, asked[valid]])
            nearest = asked[valid][shortfall.argmin()]
            miss = (float(shortfall.min()), columns[:, nearest].copy(), values[:, nearest].copy())
        kept = np.flatnonzero(alive)
        return Archive(columns[:, kept], values[:, kept], costs[kept], miss, count, reason)

    def _screened(self, columns: Array, front: Array) -> Array:
        """Drops the controllers that a cheap bound proves dominated or infeasible."""
        for share in _SCREENING_SHARES:
            if columns.shape[1]:
                ranges = self.evaluator.ranges(columns, share)
                alive = self.requirements.may_be_feasible(*ranges)
                clear_dominated(front, np.minimum(*map(self.requirements.costs, ranges)), alive)
                columns = columns[:, alive]
        return columns


_SAVE_EVERY_SECONDS = 10.0


class SearchState:
    """`enumerated` counts the controllers that an exhaustive search has finished, in their fixed order."""

    def __init__(self, problem: Problem, checkpoint: Path | None, fingerprint: str) -> None:
        self._checkpoint, self._fingerprint = checkpoint, fingerprint
        self._saved_at = time.monotonic()
        self.archive, self.enumerated = problem.empty(), 0
        if checkpoint and checkpoint.is_file():
            self._resume(problem, checkpoint)

    def _resume(self, problem: Problem, checkpoint: Path) -> None:
        try:
            with np.load(checkpoint) as stored:
                if stored["fingerprint"] != self._fingerprint:
                    return
                columns, enumerated, evaluated = stored["columns"], int(stored["enumerated"]), int(stored["evaluated"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            log.warning(f"{checkpoint}: the checkpoint is damaged, so the search starts again")
            return
        if columns.shape[1]:
            self.archive = self.archive.joined(problem.nondominated(columns, self.archive.costs))
        self.archive = Archive(**{**vars(self.archive), "evaluated": evaluated})
        self.enumerated = enumerated
        log.info(f"resuming after {evaluated:,} controllers")

    def add(self, found: Archive) -> None:
        self.archive = self.archive.joined(found)
        if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        self._saved_at = time.monotonic()
        if self._checkpoint:
            archive, buffer = self.archive, io.BytesIO()
            counts = {"enumerated": self.enumerated, "evaluated": archive.evaluated}
            np.savez(buffer, fingerprint=self._fingerprint, columns=archive.best_columns, **counts)  # type: ignore[arg-type]
            write_atomically(self._checkpoint, buffer.getvalue())

    def discard_checkpoint(self) -> None:
        if self._checkpoint:
            self._checkpoint.unlink(missing_ok=True)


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
