"""The paper's world on the robot: one agent at a time, and one decision for a whole leg."""

import dataclasses
import math
from collections.abc import Collection
from typing import TYPE_CHECKING

from deepdecs_ros.bundle.kind import WorldKind
from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.paper.encounters import FEATURES
from deepdecs_ros.sim.paper.nearest import PAPER_WORLD

if TYPE_CHECKING:
    from deepdecs_ros.sim.verdict import Tally, Verdict


class PaperKind(WorldKind):
    name = "paper"
    player = "deepdecs_ros.nodes.encounter_player:EncounterPlayer"
    node_legs = 5000

    @classmethod
    def quantities(cls) -> Collection[str]:
        return ("collision_free", "leg_time")

    @property
    def top_speed(self) -> float:
        return PAPER_WORLD.speed

    def check_simulable(self) -> None:
        super().check_simulable()
        policy = self.bundle.policy
        if policy.clear_action in (None, policy.safe_action):
            raise InputError("the simulation needs a `clear_action` that drives when no agent is nearby")
        if math.prod(self.bundle.perceiver().network.input_shape) != len(FEATURES):
            raise InputError(f"the simulation needs a network that takes {', '.join(FEATURES)}")

    def judge(self, tally: "Tally") -> "Verdict":
        from deepdecs_ros.sim.paper.verdict import judge

        verdict = judge(self.bundle.simulated_predictions, tally, confidence=self.bundle.confidence)
        return dataclasses.replace(verdict, bundle=self.bundle.id, caveats=self.bundle.policy.caveats)
