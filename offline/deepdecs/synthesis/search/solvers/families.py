"""Sets of controllers for branch and bound, and how to split one."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deepdecs.synthesis.search.solvers.axis_options import Options
from deepdecs.synthesis.search.solvers.decision_process import Process
from deepdecs.synthesis.search.solvers.relaxation import Relaxation
from deepdecs_ros.arrays import Array

_NARROWEST = 1e-10


@dataclass(frozen=True)
class Family:
    """A discrete axis keeps its `allowed` options. A mixable one keeps the mixtures of its `corners`.

    Shares *within* the family are on those corners, in the places of the axis's own options.
    """

    options: Options
    allowed: Array  # (options,)
    corners: Mapping[int, Array]  # for each axis that has been split, (its corners, its options)

    @classmethod
    def whole(cls, options: Options) -> "Family":
        return cls(options, np.ones(len(options), dtype=bool), {})

    @property
    def size(self) -> float:
        if self.options.mixable.any():
            return math.inf
        return math.prod(self.options.totals(self.allowed.astype(int)).tolist())

    def members(self) -> Array:
        """(parameters, size): all the controllers of a finite family."""
        options, counts = self.options, self.options.totals(self.allowed.astype(int))
        first = options.controllers(self.allowed[None].astype(float))
        columns, stride = np.repeat(first, int(self.size), axis=1), 1
        for axis in np.flatnonzero(counts > 1).tolist():
            values = options.values[axis][self.allowed[options.of(axis)]]
            period = np.repeat(values.T, stride, axis=1)
            columns[list(options.space.axes[axis].rows)] = np.tile(period, columns.shape[1] // period.shape[1])
            stride *= len(values)
        return columns

    def controllers(self, shares: Array) -> Array:
        """Members (parameters, n) from shares within the family (n, options)."""
        # An axis that the shares never read still needs an option of the family's.
        shares = shares + np.finfo(float).tiny * 1e20 * self.allowed
        for axis, corners in self.corners.items():
            shares[:, self.options.of(axis)] = shares[:, self.options.of(axis)] @ corners
        return self.options.controllers(shares)

    def relaxation(self, process: Process, hint: Array | None) -> Relaxation:
        allowed = process.takes @ ~self.allowed == 0
        return Relaxation(self._narrowed(process) if self.corners else process, allowed, hint)

    def widths(self) -> Array:
        """(axes,): how much of each is left, from 0 to 1. It is 0 where the axis cannot be split."""
        options = self.options
        widths = (options.totals(self.allowed.astype(int)) - 1) / np.maximum(options.counts - 1, 1)
        for axis, corners in self.corners.items():
            widths[axis] = np.ptp(corners, axis=0).max()
        return np.where(widths > _NARROWEST, widths, 0)

    def split(self, axis: int, shares: Array) -> tuple["Family", "Family"]:
        """Two halves, which part the two options of the axis that these shares (options,) use most."""
        own = self.options.of(axis)
        if self.options.mixable[axis]:
            corners = self.corners.get(axis, np.eye(self.options.counts[axis]))
            # The longest edge, so that the corners close in on one point.
            lengths = np.abs(corners[:, None] - corners).sum(axis=2)
            ends = np.unravel_index(lengths.argmax(), lengths.shape)
            halves = corners.copy(), corners.copy()
            halves[0][ends[0]] = halves[1][ends[1]] = (corners[ends[0]] + corners[ends[1]]) / 2
            low, high = (dataclasses.replace(self, corners={**self.corners, axis: half}) for half in halves)
            return low, high
        left = own.start + np.flatnonzero(self.allowed[own])
        most_used = np.argsort(-shares[left], kind="stable")[:2]
        cut = left[(most_used.sum() + 1) // 2 if shares[left[most_used[1]]] else len(left) // 2]
        below, above = self.allowed.copy(), self.allowed.copy()
        below[cut : own.stop] = above[own.start : cut] = False
        return dataclasses.replace(self, allowed=below), dataclasses.replace(self, allowed=above)

    def _narrowed(self, process: Process) -> Process:
        """The process whose choices are the family's corners."""
        rows, columns, entries = [], [], []
        for axes, firsts in process.firsts_by_axes.items():
            block: Array = np.ones((1, 1))
            for axis in axes:
                block = np.kron(block, self.corners.get(axis, np.eye(self.options.counts[axis])))
            inside = np.nonzero(block)
            rows.append((firsts[:, None] + inside[0]).ravel())
            columns.append((firsts[:, None] + inside[1]).ravel())
            entries.append(np.tile(block[inside], len(firsts)))
        return process.mixed(
            sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))))
        )
