"""The result of a synthesis, and its files."""

import contextlib
import dataclasses
import decimal
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.tables import csv_text
from deepdecs.synthesis.results import pareto
from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import to_json, write_atomically

EXACT, ON_GRID, APPROXIMATE, INTERRUPTED = "exact", "exact on the grid", "approximate", "interrupted"


@dataclass(frozen=True)
class Front:
    """One row a point, from the best value of the first objective to the worst."""

    objectives: list[str]
    maximise: list[bool]
    values: Array  # (points, objectives)
    controllers: list[dict[str, float]]
    method: str  # "exact", "exact on the grid", "approximate" or "interrupted"
    evaluated: int
    rechecked: int  # points that Storm confirmed
    dropped: list[str]  # parameters that no value depends on
    #: How far the front may be from the best, as a share (see `gaps`). It is 0 if exact, and None if nothing is proven.
    gap: float | None = None
    #: (points, objectives): no controller that meets the constraints is better than all of these. Not kept if exact.
    bound: Array | None = None

    def __len__(self) -> int:
        return len(self.controllers)

    def only(self, rows: list[int]) -> "Front":
        controllers = [self.controllers[row] for row in rows]
        gap = self.gap if len(rows) == len(self) else None
        front = dataclasses.replace(self, values=self.values[rows], controllers=controllers, gap=gap)
        return front if self.bound is None else front.with_bound(self.bound * self._signs)

    def with_bound(self, costs: Array | None) -> "Front":
        """With this bound, given as costs, and the gap that it leaves."""
        gap = math.inf if costs is None else pareto.gap(self.values * self._signs, costs)
        if costs is None or gap == math.inf:
            return dataclasses.replace(self, gap=None, bound=None)
        return dataclasses.replace(self, gap=gap, bound=costs * self._signs)

    @property
    def _signs(self) -> Array:
        return np.where(self.maximise, -1.0, 1.0)

    def proof(self) -> str:
        """The gap in words, or nothing if there is none or none is known."""
        if not self.gap:
            return ""
        # Rounded up, since it is a promise.
        percent = decimal.Context(prec=2, rounding=decimal.ROUND_UP).create_decimal(f"{100 * self.gap:.12g}")
        measure = "" if len(self.objectives) == 1 else ", as a share of each objective's range"
        return f"proven within {percent.normalize():f} % of the best{measure}"

    def describe(self) -> str:
        checked = "all of them" if self.rechecked >= len(self) else f"a sample of {self.rechecked}"
        method = ", ".join(filter(None, [self.method, self.proof()]))
        return f"{len(self):,} points, {method}, from {self.evaluated:,} controllers; Storm re-checked {checked}"

    def csv(self) -> str:
        header = [*self.objectives, *(self.controllers[0] if self.controllers else ())]
        return csv_text(
            header, ([*row, *one.values()] for row, one in zip(self.values.tolist(), self.controllers, strict=True))
        )

    def pack(self) -> dict[str, Any]:
        return {
            **vars(self),
            "values": self.values.tolist(),
            "bound": None if self.bound is None else self.bound.tolist(),
        }

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Front":
        values = np.array(stored["values"], dtype=float).reshape(len(stored["controllers"]), len(stored["objectives"]))
        bound = None if stored.get("bound") is None else np.array(stored["bound"], dtype=float)
        return cls(**{**stored, "values": values, "bound": bound})


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a search. `front` is what it had found, and its checkpoint has been saved."""

    def __init__(self, front: Front) -> None:
        super().__init__()
        self.front = front


CHECKPOINT = "search.checkpoint"
PARTIAL = "front.partial.csv"
FRONT_FILES = ("front.csv", "front.json", PARTIAL, CHECKPOINT)


def front_files(front: Front) -> dict[str, str]:
    return {"front.csv": front.csv(), "front.json": to_json(front.pack())}


def save_front(folder: Path, front: Front) -> None:
    for name, content in front_files(front).items():
        write_atomically(folder / name, content)


@contextlib.contextmanager
def keeping_partial_front(folder: Path | None) -> Iterator[None]:
    """After Ctrl-C the front so far is written, but never over that of a search that finished."""
    try:
        yield
    except SearchInterrupted as interruption:
        if folder:
            summary = folder / "front.json"
            unfinished = summary.is_file() and f'"method": "{INTERRUPTED}"' in summary.read_text(encoding="utf-8")
            target = folder / ("front.csv" if unfinished or not (folder / "front.csv").exists() else PARTIAL)
            if target.name == PARTIAL:
                write_atomically(target, interruption.front.csv())
            else:
                save_front(folder, interruption.front)
            log.warning(f"{target} has the {len(interruption.front)} points so far; run the command again to resume")
        raise
    if folder:
        (folder / PARTIAL).unlink(missing_ok=True)
