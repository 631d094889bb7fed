"""What a caller can say about a search."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from deepdecs_ros.errors import InputError

DEFAULT_BUDGET = 120.0


class Starts(NamedTuple):
    """Controllers that the front will be no worse than. They are asked for unless a solver proves it at once."""

    controllers: Callable[[], Sequence[Mapping[str, float]]]
    have_own_budget: bool = False  # the time that finding them takes is not the search's


@dataclass(frozen=True)
class SearchOptions:
    """Without `grid`, continuous parameters are searched off any grid. `budget` is in seconds."""

    grid: float | None = None
    budget: float = DEFAULT_BUDGET
    seed: int = 0
    cluster: str | None = None
    checkpoint: Path | None = None
    recheck_seconds: float = 3.0
    thorough: bool = True  # False makes one short pass with no branching, for the many searches that tuning makes
    starts: Starts | None = None

    def __post_init__(self) -> None:
        if self.grid is not None and not 1e-9 <= self.grid < math.inf:
            raise InputError(f"the grid step must be a positive number, not {self.grid:g}")
        if not 0 < self.budget < math.inf or self.seed < 0:
            raise InputError("the budget must be a positive number of seconds, and the seed at least 0")
