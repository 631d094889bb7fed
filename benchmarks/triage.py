"""Sorting problems of any size, each with its optimum from an LP written by hand, apart from the toolkit."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from deepdecs.io.matrices import matrices_text
from deepdecs_ros.arrays import Array

HARM, COST = 'R{"harm"}=? [F "done"]', 'R{"cost"}=? [F "done"]'
COSTS = np.array([1, 2, 4, 8])


class Triage(NamedTuple):
    """An item of a random class is sent down one of four routes. Dearer routes do less harm."""

    mix: Array  # (classes,), whole numbers in proportion to how often each comes
    harms: Array  # (classes, routes)
    counts: Array  # (outcomes, true class, predicted class)

    @classmethod
    def drawn(cls, classes: int, verifiers: int, seed: int = 0) -> "Triage":
        """Each class has about 500 test inputs for each outcome, and later outcomes are more often right."""
        random = np.random.default_rng(seed)
        severity = random.integers(1, 41, classes) * (random.random(classes) < 0.5)
        accuracy = np.linspace(0.3, 0.95, 2**verifiers)[:, None, None]
        confusions = random.dirichlet(np.full(classes, min(1, 10 / classes)), (2**verifiers, classes))
        counts = random.poisson(500 * (accuracy * np.eye(classes) + (1 - accuracy) * confusions))
        return cls(random.integers(1, 20, classes), severity[:, None] // np.array([1, 4, 16, 64]), counts)

    def write(self, folder: Path, *, probabilistic: bool = False) -> tuple[Path, Path]:
        """The model and the matrices."""
        classes = range(1, len(self.mix) + 1)
        draw = " + ".join(f"{weight}/{self.mix.sum()}:(k'={k})" for k, weight in zip(classes, self.mix, strict=True))
        declarations = [f"const int x{k}_;" for k in classes]
        decisions = [f"[decide] t=3 & k={k} -> (route'=x{k}_);" for k in classes]
        if probabilistic:
            declarations = [f"const double x{k}_{route}_;" for k in classes for route in range(4)]
            choices = [" + ".join(f"x{k}_{route}_:(route'={route})" for route in range(4)) for k in classes]
            decisions = [f"[decide] t=3 & k={k} -> {choice};" for k, choice in zip(classes, choices, strict=True)]
        harms = [
            f"[send] k={k + 1} & route={route} : {harm};" for (k, route), harm in np.ndenumerate(self.harms) if harm
        ]
        lines = [
            "dtmc",
            "module ManagedComponents z : [0..2];",
            "[look] t=1 & z=0 -> (z'=1); [send] t=1 & z=1 -> (z'=2); [rest] t=1 & z=2 -> true; endmodule",
            f"module EnvironmentMonitor k : [1..{len(classes)}]; [monitor] t=2 -> {draw}; endmodule",
            *declarations,
            *("module Controller route : [0..3];", *decisions, "endmodule"),
            "module Turn t : [1..3];",
            "[look] true -> (t'=2); [monitor] true -> (t'=3); [decide] true -> (t'=1); endmodule",
            *('rewards "cost"', *(f"[send] route={route} : {cost};" for route, cost in enumerate(COSTS)), "endrewards"),
            *('rewards "harm"', *harms, "endrewards"),
            'label "done" = z=2;',
        ]
        (folder / "model.pm").write_text("\n".join(lines) + "\n", encoding="utf-8")
        (folder / "matrices.txt").write_text(matrices_text(self.counts), encoding="utf-8")
        return folder / "model.pm", folder / "matrices.txt"

    def least_harm(self, most_cost: float, *, probabilistic: bool = False) -> float:
        """By SciPy, to within a millionth."""
        # (observations, true class): the chance of each class together with each (outcome, prediction).
        joint = self.counts / self.counts.sum(axis=(0, 2))[:, None] * (self.mix / self.mix.sum())[:, None]
        joint = joint.transpose(0, 2, 1).reshape(-1, len(self.mix))
        one_route_each = optimize.LinearConstraint(sparse.kron(sparse.eye(len(joint)), np.ones((1, 4))), 1, 1)
        within_cost = optimize.LinearConstraint(1e3 * np.outer(joint.sum(axis=1), COSTS).ravel(), ub=1e3 * most_cost)
        found = optimize.milp(
            1e3 * (joint @ self.harms).ravel(),
            constraints=[one_route_each, within_cost],
            integrality=int(not probabilistic),
            options={"mip_rel_gap": 1e-6},
        )
        return float(found.fun) / 1e3
