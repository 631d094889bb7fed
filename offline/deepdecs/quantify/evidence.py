"""Everything that was measured, and on which the model's numbers rest."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepdecs.model.method.context import Context
from deepdecs.quantify.tally import ContextCounts
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values


@dataclass(frozen=True)
class Sample:
    """Sums over the samples of a quantity that lies from `lowest` to `highest`.

    `sums` is (count, total, total of squares). It is (outcomes, predicted class, 3) if it is kept by what was
    perceived, and (outcomes, true class, predicted class, 3) if by the whole situation.
    """

    sums: Array
    lowest: float
    highest: float
    by_group: Array | None = None  # (groups, *sums.shape), if the samples come from the groups of the tally

    @property
    def by_outcome(self) -> bool:
        return self.sums.ndim > 1

    @property
    def by_situation(self) -> bool:
        return self.sums.ndim == 4

    @property
    def is_proportion(self) -> bool:
        """Within 0..1, the squares add up to the total only if every value is 0 or 1."""
        return (self.lowest, self.highest) == (0, 1) and np.array_equal(self.sums[..., 1], self.sums[..., 2])

    @property
    def overall(self) -> "Sample":
        return Sample(self.sums.reshape(-1, 3).sum(axis=0), self.lowest, self.highest)

    @property
    def by_class(self) -> Array:
        """The mean for each true class, of a sample that is kept by situation."""
        return Sample(self.sums.sum(axis=(0, 2), keepdims=True), self.lowest, self.highest).means.ravel()

    @property
    def means(self) -> Array:
        """A cell with no sample backs off: to its (k, k̂), its k, the overall mean, and the middle of the range."""
        coarser = [self.sums.sum(axis=axes, keepdims=True) for axes in ((0, 2), 0)] if self.by_situation else []
        means = np.array((self.lowest + self.highest) / 2)
        for sums in (self.overall.sums, *coarser, self.sums):
            count, total = sums[..., 0], sums[..., 1]
            means = np.where(count > 0, total / np.where(count > 0, count, 1), means)
        return np.asarray(np.clip(means, self.lowest, self.highest))

    @property
    def variances(self) -> Array:
        count = self.sums[..., 0]
        return np.asarray(np.maximum(self.sums[..., 2] - count * self.means**2, 0) / np.maximum(count - 1, 1))

    def weighted(self, weights: Array) -> "Sample":
        """With each group's samples counted `weights[group]` times."""
        if self.by_group is None:
            return self
        return Sample(np.tensordot(weights, self.by_group, 1), self.lowest, self.highest)

    def pack(self) -> dict[str, Any]:
        grouped = {} if self.by_group is None else {"by_group": self.by_group.tolist()}
        return {"sums": self.sums.tolist(), "lowest": self.lowest, "highest": self.highest, **grouped}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Sample":
        by_group = np.array(stored["by_group"]) if "by_group" in stored else None
        return cls(np.array(stored["sums"]), stored["lowest"], stored["highest"], by_group)


@dataclass(frozen=True)
class Evidence:
    counts: Array  # (outcomes, true class, predicted class)
    verifiers: list[Grading]
    samples: dict[str, Sample] = field(default_factory=dict)  # by the name of the model's constant
    tally: ContextCounts | None = None  # the same counts by context and by group, if the data has either

    @property
    def grades(self) -> tuple[int, ...]:
        return tuple(len(verifier.words) for verifier in self.verifiers)

    @property
    def context(self) -> Context:
        return self.tally.context if self.tally else Context()

    @property
    def groups(self) -> int | None:
        """How many independent groups the looks come in; None if each look is independent."""
        return self.tally.group_count if self.tally else None

    def keeping(self, names: Sequence[str]) -> "Evidence":
        """What would have been measured with only these verifiers."""
        kept = [index for index, verifier in enumerate(self.verifiers) if verifier.name in names]
        grades = [self.grades[index] for index in kept]
        old_values = (outcome_values(outcome, self.grades) for outcome in range(len(self.counts)))
        renumbered = np.array([outcome_number([values[index] for index in kept], grades) for values in old_values])

        def merged(cells: Array) -> Array:
            summed = np.zeros((math.prod(grades), *cells.shape[1:]), dtype=cells.dtype)
            np.add.at(summed, renumbered, cells)
            return summed

        def merged_sample(sample: Sample) -> Sample:
            by_group = None if sample.by_group is None else np.array([merged(sums) for sums in sample.by_group])
            return dataclasses.replace(sample, sums=merged(sample.sums), by_group=by_group)

        return Evidence(
            merged(self.counts),
            [self.verifiers[index] for index in kept],
            {name: merged_sample(one) if one.by_outcome else one for name, one in self.samples.items()},
            self.tally.renumbered(renumbered, self.counts.shape[1]) if self.tally else None,
        )

    def scaled(self, classes: Array, constants: float) -> "Evidence":
        """At the same rates, with `classes[k]` times the inputs of class k and `constants` times the samples."""
        samples = {name: dataclasses.replace(one, sums=one.sums * constants) for name, one in self.samples.items()}
        tally = self.tally
        if tally:
            tally = dataclasses.replace(tally, counts=tally.counts * classes[tally.cells[:, 1]])
        return Evidence(self.counts * classes[:, None], self.verifiers, samples, tally)

    def pack(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "verifiers": [dataclasses.asdict(verifier) for verifier in self.verifiers],
            "samples": {name: sample.pack() for name, sample in self.samples.items()},
            **({"tally": self.tally.pack()} if self.tally else {}),
        }

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Evidence":
        return cls(
            np.array(stored["counts"]),
            [Grading(**entry) for entry in stored["verifiers"]],
            {name: Sample.unpack(sample) for name, sample in stored["samples"].items()},
            ContextCounts.unpack(stored["tally"]) if "tally" in stored else None,
        )
