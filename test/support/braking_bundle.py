"""A bundle for a robot that brakes, which needs no training: a primitive is risky if it is set to come near anyone."""

import numpy as np

from deepdecs_ros.bundle.contents import Bundle, Prediction, pack_perceiver
from deepdecs_ros.control.policy import Action, Policy, Situation
from deepdecs_ros.mobile.features import FEATURES
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS
from deepdecs_ros.mobile.world import Crowding, Sensor, World
from deepdecs_ros.perception.layers import Dense
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.primitive_network import PrimitiveNetwork

WORLD = World(
    speed=1.0,
    radius=0.3,
    agent_radius=0.3,
    leg=4.0,
    look=0.2,
    horizon=3.0,
    slow=0.4,
    latency=0.2,
    acceleration=0.5,
    deceleration=1.0,
    sensor=Sensor(noise=0.02, field_of_view=270.0, occlusion=True),
)
#: Each quantity's value, and the ends of its interval.
PREDICTED = {
    "at_fault": (0.005, 0.002, 0.01),
    "hard": (0.002, 0.001, 0.005),
    "any_contact": (0.02, 0.01, 0.04),
    "extra_time": (0.05, 0.03, 0.08),
}


def braking_bundle(world=WORLD, *, margin=0.1, **fields):
    """`margin` is in metres beyond the reach. `fields` are the bundle's."""
    weights = np.zeros((len(FEATURES), 2))
    weights[FEATURES.index("gap"), 1] = -50
    rows = LayerNetwork([len(FEATURES)], [Dense("rule", weights, np.array([0.0, 50 * margin]))])
    network = PrimitiveNetwork(rows, [0, 1], FIRST_ACTIONS.tolist(), (0.01 + 0.2 * DELAYS).tolist())
    hold, shares = world.look - world.frame_seconds / 2, {"go": 1.0, "slow": world.slow, "stop": 0.0}
    policy = Policy(
        classes=list(shares),
        verifiers=[],
        state_names=[],
        initial_memory={},
        actions={name: Action(name, {"act": number}, hold, shares[name]) for number, name in enumerate(shares)},
        safe_action="stop",
        clear_action="go",
        table={Situation((), (), number, ()): {name: 1.0} for number, name in enumerate(shares)},
    )
    defaults = {
        "predictions": {name: Prediction(name, *numbers, numbers[0] / 4) for name, numbers in PREDICTED.items()},
        "simulated": {name: name for name in PREDICTED},
        "confidence": 0.95,
        "world": world,
        "crowding": Crowding(2.0, 8),
    }
    counts = 10 + 1000 * np.eye(3, dtype=int)[None]
    return Bundle(policy, counts, pack_perceiver(Perceiver(network, [0, 1, 2])), **(defaults | fields))
