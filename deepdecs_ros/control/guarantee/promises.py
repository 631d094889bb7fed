"""What a bundle holds for the guarantee monitor: each objective and constraint, in terms that need no model checker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import BundleError

#: As an edge's target: its weight is earned. As its group: it is taken whatever is perceived.
EARNED = UNPERCEIVED = -1


class Limit(NamedTuple):
    """The value was promised to stay at or below `value` if `upper`, and else at or above it."""

    origin: str  # such as "the constraint P>=0.75 [...]"
    value: float
    upper: bool


class Ratio(NamedTuple):
    """The value is mean(amounts) / mean(exposures) over the draws. Both are (outcomes, true class, predicted class).

    For a robot's collisions, a draw's amount is its chance of ending in one, and its exposure that of ending the leg.
    """

    amounts: Array
    exposures: Array


class OpenChain(NamedTuple):
    """The controller's Markov chain, with p(k̂, v | k) left open. The value is what is earned from state 0 on.

    Cells (k, k̂, v) of one class that the controller treats alike form a group. An edge is taken with its weight times
    its group's share of its class. Edges that end a path are left out.
    """

    cell_groups: Array  # (outcomes, true class, predicted class)
    sources: Array  # this and the next three are (edges,)
    targets: Array
    groups: Array
    weights: Array
    horizon: int | None  # in steps
    complement: bool  # the value is 1 minus what is earned


@dataclass(frozen=True, eq=False)
class Promise:
    """One query of the requirements. Without `terms`, only a bundle with a world can be monitored for it."""

    predicted: float
    probability: bool
    maximise: bool | None  # None if it is no objective
    limits: tuple[Limit, ...] = ()
    terms: Ratio | OpenChain | None = None
    why_no_terms: str = ""

    def check(self, cells: tuple[int, ...]) -> None:
        """Raises BundleError unless the terms suit confusion counts of this shape."""
        terms = self.terms
        if isinstance(terms, Ratio):
            sound = all(part.shape == cells and _is_weight(part) for part in terms) and bool(terms.exposures.any())
        elif isinstance(terms, OpenChain):
            numbers = (terms.sources, terms.targets, terms.groups)
            sound = (
                terms.cell_groups.shape == cells
                and all(part.shape == (len(terms.weights),) and part.dtype.kind == "i" for part in numbers)
                and _is_weight(terms.weights)
                and terms.groups.max() <= terms.cell_groups.max() < terms.cell_groups.size
            )
        else:
            sound = True
        if not sound:
            raise BundleError("the monitor's terms do not fit the confusion counts")

    def pack(self) -> dict[str, Any]:
        packed = {**vars(self), "limits": [limit._asdict() for limit in self.limits]}
        if self.terms is not None:
            packed["terms"] = {name: np.asarray(part).tolist() for name, part in self.terms._asdict().items()}
        return packed

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Promise":
        limits = tuple(Limit(one["origin"], float(one["value"]), one["upper"]) for one in stored["limits"])
        terms = None if stored["terms"] is None else _unpack_terms(stored["terms"])
        predicted = float(stored["predicted"])
        return cls(predicted, stored["probability"], stored["maximise"], limits, terms, stored["why_no_terms"])


def _unpack_terms(stored: Mapping[str, Any]) -> Ratio | OpenChain:
    parts: dict[str, Any] = {name: np.array(part) if isinstance(part, list) else part for name, part in stored.items()}
    return Ratio(**parts) if "amounts" in parts else OpenChain(**parts)


def _is_weight(values: Array) -> bool:
    return bool((np.isfinite(values) & (values >= 0)).all())
