"""The objectives and constraints in a form that the guarantee monitor can evaluate without a model checker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import BundleError

#: As an edge's target: its weight is earned. As its group: it is taken whatever is perceived.
EARNED = UNPERCEIVED = -1
#: The robot solves a chain again and again, so its steps are limited.
MAX_HORIZON = 10_001
_MAX_STATES = 50_000_000
_LARGEST_WEIGHT = 1e100


class Limit(NamedTuple):
    """A threshold on a query's value: an upper one if `upper`, and else a lower one."""

    origin: str  # such as "the constraint P>=0.75 [...]"
    value: float
    upper: bool


class Ratio(NamedTuple):
    """The value is mean(amounts) / mean(exposures) over the draws. Both are (outcomes, true class, predicted class).

    For a robot's collisions, a draw's amount is its chance of ending in one, and its exposure that of ending the leg.
    """

    amounts: Array
    exposures: Array

    def fits(self, cells: tuple[int, ...]) -> bool:
        """Whether it makes sense for confusion counts of this shape."""
        return all(part.shape == cells and _is_weight(part) for part in self) and bool(self.exposures.any())


class ParametricChain(NamedTuple):
    """The controlled DTMC, with p(k̂, v | k) as parameters. Its value is the expected reward from state 0.

    Cells (k, k̂, v) of one class that the controller treats alike form a group. An edge's probability is its weight
    times its group's probability given the class. Edges into absorbing states are left out.
    """

    cell_groups: Array  # (outcomes, true class, predicted class)
    sources: Array  # this and the next three are (edges,)
    targets: Array
    groups: Array
    weights: Array
    horizon: int | None  # in steps
    complement: bool  # the value is 1 minus what is earned

    def fits(self, cells: tuple[int, ...]) -> bool:
        """Whether it makes sense for confusion counts of this shape."""
        edges, cell_groups = len(self.weights), self.cell_groups
        if not (edges and self.weights.ndim == 1 and _is_weight(self.weights)):
            return False
        if cell_groups.shape != cells or not _is_numbering(cell_groups, 0, cell_groups.size):
            return False
        groups = len(np.unique(cell_groups))
        groups_by_class = sum(len(np.unique(cell_groups[:, true_class])) for true_class in range(cells[1]))
        return (
            groups == groups_by_class == cell_groups.max() + 1
            and all(part.shape == (edges,) for part in (self.sources, self.targets, self.groups))
            and _is_numbering(self.sources, 0, _MAX_STATES)
            and _is_numbering(self.targets, EARNED, _MAX_STATES)
            and _is_numbering(self.groups, UNPERCEIVED, groups)
            and (self.horizon is None or (type(self.horizon) is int and 0 <= self.horizon <= MAX_HORIZON))
        )


@dataclass(frozen=True, eq=False)
class Promise:
    """One query of the requirements. Without `terms`, only a bundle with a world can be monitored for it."""

    predicted: float
    probability: bool
    maximise: bool | None  # None if it is no objective
    limits: tuple[Limit, ...] = ()
    terms: Ratio | ParametricChain | None = None
    why_no_terms: str = ""

    def check(self, cells: tuple[int, ...]) -> None:
        """Raises BundleError unless the terms suit confusion counts of this shape."""
        if self.terms is not None and not self.terms.fits(cells):
            raise BundleError("the monitor's terms do not fit the confusion counts")

    def pack(self) -> dict[str, Any]:
        packed = {**vars(self), "limits": [limit._asdict() for limit in self.limits]}
        if self.terms is not None:
            packed["terms"] = {name: np.asarray(part).tolist() for name, part in self.terms._asdict().items()}
        return packed

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Promise":
        limits = tuple(Limit(one["origin"], float(one["value"]), bool(one["upper"])) for one in stored["limits"])
        terms = None if stored["terms"] is None else _unpack_terms(stored["terms"])
        predicted = float(stored["predicted"])
        return cls(
            predicted, bool(stored["probability"]), stored["maximise"], limits, terms, str(stored["why_no_terms"])
        )


def _unpack_terms(stored: Mapping[str, Any]) -> Ratio | ParametricChain:
    parts: dict[str, Any] = {name: np.array(part) if isinstance(part, list) else part for name, part in stored.items()}
    return Ratio(**parts) if "amounts" in parts else ParametricChain(**parts)


def _is_weight(values: Array) -> bool:
    return bool(((values >= 0) & (values < _LARGEST_WEIGHT)).all())


def _is_numbering(values: Array, first: int, end: int) -> bool:
    return values.dtype.kind == "i" and bool(((values >= first) & (values < end)).all())
