"""Everything that was measured, and on which the model's numbers rest."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading


@dataclass(frozen=True)
class Sample:
    """Sums over the samples of a quantity that lies from `lowest` to `highest`.

    `sums` is (count, total, total of squares), or (outcomes, predicted class, 3) if it is kept by what was perceived.
    """

    sums: Array
    lowest: float
    highest: float

    @property
    def by_outcome(self) -> bool:
        return self.sums.ndim > 1

    @property
    def overall(self) -> "Sample":
        return dataclasses.replace(self, sums=self.sums.reshape(-1, 3).sum(axis=0))

    @property
    def means(self) -> Array:
        """A cell with no sample gets the overall mean."""
        count, total, _ = self.overall.sums
        means = np.where(self.sums[..., 0] > 0, self.sums[..., 1] / np.maximum(self.sums[..., 0], 1), total / count)
        return np.asarray(np.clip(means, self.lowest, self.highest))


@dataclass(frozen=True)
class Evidence:
    counts: Array  # (outcomes, true class, predicted class)
    verifiers: list[Grading]
    samples: dict[str, Sample] = field(default_factory=dict)  # by the name of the model's constant

    @property
    def grades(self) -> tuple[int, ...]:
        return tuple(len(verifier.words) for verifier in self.verifiers)

    def keeping(self, names: Sequence[str]) -> "Evidence":
        """What would have been measured with only these verifiers."""
        last = len(self.verifiers) - 1
        dropped = tuple(last - index for index, verifier in enumerate(self.verifiers) if verifier.name not in names)
        kept = [verifier for verifier in self.verifiers if verifier.name in names]

        def merged(cells: Array) -> Array:
            summed = cells.reshape(*self.grades[::-1], *cells.shape[1:]).sum(axis=dropped)
            return np.asarray(summed.reshape(math.prod(len(one.words) for one in kept), *cells.shape[1:]))

        samples = {
            n: dataclasses.replace(s, sums=merged(s.sums)) if s.by_outcome else s for n, s in self.samples.items()
        }
        return Evidence(merged(self.counts), kept, samples)

    def pack(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "verifiers": [dataclasses.asdict(verifier) for verifier in self.verifiers],
            "samples": {name: {**vars(sample), "sums": sample.sums.tolist()} for name, sample in self.samples.items()},
        }

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Evidence":
        samples = {
            name: Sample(np.array(s["sums"]), s["lowest"], s["highest"]) for name, s in stored["samples"].items()
        }
        return cls(np.array(stored["counts"]), [Grading(**entry) for entry in stored["verifiers"]], samples)
