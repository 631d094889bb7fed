"""A crowd bundle that needs no training: the constant-velocity rule, written as one dense layer."""

import numpy as np

from deepdecs_ros.bundle.contents import Bundle, Prediction, pack_perceiver
from deepdecs_ros.bundle.format2.features import FEATURES
from deepdecs_ros.control.policy import Action, Grading, Policy, Situation
from deepdecs_ros.mobile.world import Crowding, Sensor, World
from deepdecs_ros.perception.layers import Dense
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0, sensor=Sensor(noise=0.02, dropouts=0.1))
_METRES_PER_UNIT = 2.0


def crowd_bundle(world=WORLD, *, margin=0.3, verifiers=("confidence",), **fields):
    """It waits while anyone is set to come within `margin` metres of the driving robot. `fields` are the bundle's."""
    weights = np.zeros((len(FEATURES), 2))
    weights[FEATURES.index("gap_driving"), 1] = -10 * _METRES_PER_UNIT
    network = LayerNetwork([len(FEATURES)], [Dense("rule", weights, np.array([0.0, 10 * margin]))])
    known = {
        "confidence": (VerifierSettings("confidence", "confidence", [0.8], {"temperature": 1.0}), "confident"),
        "gloro": (VerifierSettings("gloro", "gloro", [0.05]), "robust"),
    }
    perceiver = Perceiver(network, [0, 1], settings=[known[name][0] for name in verifiers])

    hold = world.look - world.frame_seconds / 2
    outcomes = list(np.ndindex(*perceiver.grades))
    policy = Policy(
        classes=["clear", "collision"],
        verifiers=[Grading(name, [f"not {known[name][1]}", known[name][1]]) for name in verifiers],
        state_names=[],
        initial_memory={},
        actions={"go": Action("go", {"wait": 0}, hold), "wait": Action("wait", {"wait": 1}, hold)},
        safe_action="wait",
        clear_action="go",
        table={
            Situation((), (), predicted, grades): {action: 1.0}
            for predicted, action in enumerate(["go", "wait"])
            for grades in outcomes
        },
    )
    counts = np.full((len(outcomes), 2, 2), 10)
    counts[-1] = [[9000, 50], [5, 400]]
    defaults = {
        "predictions": {"contacts": Prediction('P=? [F "contact"]', 0.002, 0.001, 0.004, 0.0005)},
        "confidence": 0.95,
        "world": world,
        "crowding": Crowding(2.0, 8),
    }
    return Bundle(policy, counts, pack_perceiver(perceiver), **(defaults | fields))


def saved_crowd_bundle(path, world=WORLD, **options):
    crowd_bundle(world, **options).save(path)
    return path
