"""The programme of an MDP over observations, in which each axis is read by one state and no query has a horizon.

Every policy that ignores time is then a controller, and what a mixture of policies achieves, so does the controller
that takes each option in proportion to how often the mixture does (Altman, Constrained Markov Decision Processes).
For a deterministic controller that gives the optimum where there is no limit, and otherwise a bound, which `flows`
closes.
"""

import math

import numpy as np

from deepdecs.synthesis.search.solvers.axis_options import Unsuitable
from deepdecs.synthesis.search.solvers.decision_process import Process
from deepdecs.synthesis.search.solvers.flows import Flows
from deepdecs.synthesis.search.solvers.goals import Goals, Solution
from deepdecs.synthesis.search.solvers.mixing import Mixer, Target
from deepdecs.synthesis.search.solvers.relaxation import Relaxation
from deepdecs_ros.arrays import Array


class ObservationProgramme:
    straight = True

    def __init__(self, process: Process, goals: Goals) -> None:
        if not process.observable or any(horizon is not None for horizon in process.horizons):
            raise Unsuitable
        self._goals, self._relaxation = goals, Relaxation(process, np.ones(len(process.owners), dtype=bool))
        self._flows = Flows(process, goals)

    def minimise(self, weights: Array, limits: Array, *, gap: float | None, deadline: float) -> Solution:
        limited = limits < math.inf
        sums = np.vstack([weights, np.eye(len(weights))[limited]])
        units = np.eye(len(sums))[0]
        mixer = Mixer(self._relaxation, self._goals, limited)
        reach = mixer.reach(Target(sums, np.append(0, limits[limited]), units), first=units, deadline=deadline)
        relaxed = Solution(reach.proven, reach.shares)
        if gap is None or not math.isfinite(relaxed.bound):
            return relaxed
        return self._flows.minimise(weights, limits, relaxed.bound, gap, deadline) or relaxed
