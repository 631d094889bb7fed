"""The stages that check a study's bundle in the paper's world: through the ROS nodes, and in bulk."""

from typing import Any

from deepdecs.pipeline import bundling, data, driving
from deepdecs.pipeline.stages import BUNDLE, Stages
from deepdecs.pipeline.workspace import Files
from deepdecs.study.sections.simulation import Simulation
from deepdecs.worlds.paper.validation import PAPER_JOURNEYS, Validation, validate
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.worlds.verdict import Verdict


def simulation_of(stages: Stages) -> Simulation:
    if stages.study.simulation is None:
        raise InputError(f"{stages.path}: the study has no `simulation` section")
    return stages.study.simulation


def stored_verdict(stages: Stages, bundle: Bundle) -> Verdict | None:
    stored = stages.workspace.read("verdict.json")
    return Verdict.unpack(stored) if stored and stored.get("bundle") == bundle.id else None


class JourneyChecks:
    def __init__(self, stages: Stages) -> None:
        self._stages = stages

    def simulate(self, *, legs: int | None, again: bool) -> Verdict:
        stages = self._stages
        legs, bundle = legs or simulation_of(stages).legs, stages.bundle()

        def produce() -> Files:
            verdict = driving.simulate_bundle(stages.out / BUNDLE, legs=legs, seed=stages.study.seed)
            return {"verdict.json": to_json(verdict.pack())}

        stages.run("simulate", produce, after=[bundle.id, legs], force=again)
        return Verdict.unpack(stages.workspace.read("verdict.json"))

    def validate(self, *, journeys: int | None, legs: int | None, workers: int | None) -> Validation:
        stages, study = self._stages, self._stages.study
        simulation, bundle = simulation_of(stages), stages.bundle()
        setup, count = bundle.provenance["setup"], journeys or PAPER_JOURNEYS
        bundle.kind.check_simulable()
        if legs:
            raise InputError(f"{stages.path}: in the paper's world a study is validated over --journeys, not --legs")

        def produce() -> Files:
            front, design, evidence = stages.front(setup), *stages.setup(setup)
            maker = bundling.PolicyMaker(study, design, evidence)
            found = (design.predictions(front, point, bundle.confidence) for point in range(len(front)))
            result = validate(
                bundle.perceiver(),
                [maker.policy(controller) for controller in front.controllers],
                [{quantity: named[name] for quantity, name in simulation.compared.items()} for named in found],
                journeys=count,
                lengths=simulation.journey_legs,
                seed=[study.seed, data.STREAMS["validation"]],
                workers=workers,
                cluster=stages.cluster,
            )
            return {"validation.json": to_json(result.pack())}

        stages.run("validate", produce, after=self._validation_inputs(bundle, count))
        return Validation.unpack(stages.workspace.read("validation.json"))

    def stored_validation(self, bundle: Bundle) -> Validation | None:
        stages = self._stages
        stored = stages.workspace.read("validation.json") if stages.study.simulation else None
        if stored and stages.is_current("validate", after=self._validation_inputs(bundle, stored.get("journeys", 0))):
            return Validation.unpack(stored)
        return None

    def run(self, bundle: Bundle) -> Validation:
        """The validation within a whole run. A longer one that is up to date is worth more than its short one."""
        stored = self.stored_validation(bundle)
        journeys = max(simulation_of(self._stages).journeys, stored.journeys if stored else 0)
        return self.validate(journeys=journeys, legs=None, workers=None)

    def _validation_inputs(self, bundle: Bundle, journeys: int) -> list[Any]:
        return [self._stages.quantified, self._stages.synthesised, bundle.provenance["setup"], journeys]
