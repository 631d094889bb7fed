import dataclasses

import distributed
import numpy as np
import pytest

from deepdecs.paper.validation import validate
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.paper.journeys import Fleet, Journey, drive_journey, situations
from deepdecs_ros.sim.paper.physics import Arena
from deepdecs_ros.sim.verdict import Tally
from deepdecs_ros.workers import Cores
from support import ROBOT_BUNDLE

BUNDLE = Bundle.load(ROBOT_BUNDLE)
TIMID = dataclasses.replace(BUNDLE.policy, table=dict.fromkeys(BUNDLE.policy.table, {"wait": 0.9, "go": 0.1}))  # noqa: RUF024


def plain_loop(policy, perceiver, journey):
    tally, waited = Tally(), 0
    for block in situations(journey):
        for nearby, encounter, luck in zip(*block, strict=True):
            if nearby:
                (predicted,), (outcome,) = perceiver.perceive(encounter[None])
                choices = policy.table.get(Situation((), (), predicted, outcome_values(outcome, policy.grades)), {})
                if luck >= choices.get("go", 0):
                    waited += 5
                    continue
            collided, seconds = Arena(encounter if nearby else None).drive()
            tally.add(collided, waited + seconds)
            waited = 0
            if tally.legs == journey.legs:
                return tally.legs, tally.collisions, tally.seconds, tally.squared_seconds
    return None


def test_shared_and_screened_encounters_give_the_outcomes_of_the_plain_loop():
    policies, perceiver, journey = [BUNDLE.policy, TIMID], BUNDLE.perceiver(), Journey(300, [5])
    expected = [plain_loop(policy, perceiver, journey) for policy in policies]
    assert drive_journey(Fleet.of(perceiver, policies), journey) == pytest.approx(np.array(expected))
    assert min(row[1] for row in expected) > 0


def test_a_seed_gives_one_result_whatever_the_workers_and_a_wrong_controller_is_found():
    predicted = {quantity: BUNDLE.predictions[name] for quantity, name in BUNDLE.simulated.items()}
    arguments = (BUNDLE.perceiver(), [BUNDLE.policy, TIMID], [predicted] * 2)
    one, three = (validate(*arguments, journeys=5, lengths=[30, 1000], seed=[1], cores=Cores(n)) for n in (1, 3))
    with distributed.LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster:
        shared_out = validate(
            *arguments, journeys=5, lengths=[30, 1000], seed=[1], cores=Cores(cluster=cluster.scheduler_address)
        )
    assert one == three == shared_out
    assert [verdict.agrees for verdict in one.verdicts] == [True, False]
    assert one.verdicts[0].level == 0.01 / 4
    assert "Points 2 DISAGREE" in one.describe()
