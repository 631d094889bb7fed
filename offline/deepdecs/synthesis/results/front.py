"""The result of a synthesis, and its files."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs.files.spreadsheet import csv_text
from deepdecs_ros.arrays import Array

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

    def __len__(self) -> int:
        return len(self.controllers)

    def only(self, rows: list[int]) -> "Front":
        controllers = [self.controllers[row] for row in rows]
        return dataclasses.replace(self, values=self.values[rows], controllers=controllers)

    def describe(self) -> str:
        checked = "all of them" if self.rechecked >= len(self) else f"a sample of {self.rechecked}"
        return f"{len(self):,} points, {self.method}, from {self.evaluated:,} controllers; Storm re-checked {checked}"

    def csv(self) -> str:
        header = [*self.objectives, *(self.controllers[0] if self.controllers else ())]
        return csv_text(
            header, ([*row, *one.values()] for row, one in zip(self.values.tolist(), self.controllers, strict=True))
        )

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "values": self.values.tolist()}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Front":
        values = np.array(stored["values"], dtype=float).reshape(len(stored["controllers"]), len(stored["objectives"]))
        return cls(**{**stored, "values": values})


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a search. `front` is what it had found, and its checkpoint has been saved."""

    def __init__(self, front: Front) -> None:
        super().__init__()
        self.front = front
