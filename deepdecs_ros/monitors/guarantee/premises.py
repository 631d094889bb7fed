"""Checks of what the bounds assume about labelled draws: that they are a fair sample, and independent.

Both are sign tests between draws that are near in time, so a change in the world does not set them off. They see only
what the controller saw and the labels say: labels that favour a true class cannot be told from a change in the classes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.monitors.shares import is_refuted

#: The chance that a check ever objects although its premise holds.
_RISK = 1e-4
#: Each sign is a fair coin if the premise holds. A coin this unfair hardly moves the bounds, and is let pass.
_TOLERATED = 0.55
#: Draws are compared with one that is this many to twice as many draws back.
_FAR = 20


class Premises:
    """`cells` is the shape of the confusion counts. With `classes_may_persist`, only perception must be independent."""

    def __init__(self, cells: tuple[int, ...], classes: Sequence[str], *, classes_may_persist: bool) -> None:
        self._cells, self._classes, self._classes_may_persist = cells, classes, classes_may_persist
        # (2, outcomes, predicted class): how often a labelled draw was seen so and the unlabelled one before it was
        # not, and the other way round.
        self._selection = np.zeros((2, cells[0], cells[2]), dtype=np.int64)
        # How often a draw was like the one before and unlike a far one, and the other way round.
        self._likeness = np.zeros(2, dtype=np.int64)
        self._batch: list[int] = []

    def add_pair(self, labelled: tuple[int, int], unlabelled: tuple[int, int]) -> None:
        """The (outcome, predicted class) of a draw that got a label, and of the draw before it, which has none."""
        if labelled != unlabelled:
            self._selection[0][labelled] += 1
            self._selection[1][unlabelled] += 1

    def add_draws(self, cells: Array) -> None:
        """`cells` (draws,) are positions in the flattened confusion counts, in the order in which they were counted."""
        waiting = np.concatenate([np.array(self._batch, dtype=int), cells])
        whole = len(waiting) - len(waiting) % (3 * _FAR)
        self._batch = waiting[whole:].tolist()
        # A batch is some far draws and then as many pairs of neighbours, so that no draw is in two comparisons.
        batches = waiting[:whole].reshape(-1, 3 * _FAR)
        far, before, draw = batches[:, :_FAR], batches[:, _FAR::2], batches[:, _FAR + 1 :: 2]
        telling = far != before
        if self._classes_may_persist:
            _, (of_far, of_before, of_draw), _ = np.unravel_index(np.array([far, before, draw]), self._cells)
            telling &= (of_far == of_draw) & (of_before == of_draw)
        self._likeness += ((telling & (draw == before)).sum(), (telling & (draw == far)).sum())

    @property
    def doubt(self) -> str:
        """Which premise has been refuted and what to do about it, or ""."""
        labelled, unlabelled = self._selection
        favoured = _unfair(labelled, unlabelled, _RISK / labelled.size)
        if favoured.any():
            predicted = self._classes[int((labelled * favoured).sum(axis=0).argmax())]
            return (
                f"labels are no fair sample: some draws with '{predicted}' predicted get one more often than others. "
                "Choose which draws to label without looking at the decision"
            )
        alike, unlike = np.split(self._likeness, 2)
        if _unfair(alike, unlike, _RISK).any():
            return (
                "labelled draws resemble their neighbours, so they are not independent. "
                "Start a new tally with a larger `spacing`"
            )
        return ""

    def pack(self) -> dict[str, Any]:
        return {"selection": self._selection.tolist(), "likeness": self._likeness.tolist(), "batch": self._batch}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._selection[:], self._likeness[:], self._batch = stored["selection"], stored["likeness"], stored["batch"]


def _unfair(heads: Array, tails: Array, risk: float) -> Array:
    return np.asarray((heads > _TOLERATED * (heads + tails)) & is_refuted(_TOLERATED, heads, tails, risk))
