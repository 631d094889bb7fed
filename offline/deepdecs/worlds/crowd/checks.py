"""The stages that check a crowd study's bundle, on the validation part: in bulk, and through the ROS nodes."""

import numpy as np

from deepdecs.pipeline import bundling
from deepdecs.pipeline.checks import simulation_of
from deepdecs.pipeline.driving import DRIVES, simulate_site
from deepdecs.pipeline.stages import BUNDLE
from deepdecs.pipeline.workspace import Files
from deepdecs.worlds.crowd.ideal.validation import validate_site
from deepdecs.worlds.crowd.results import SiteResults
from deepdecs.worlds.crowd.stages import SiteStages
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.worlds.crowd.files import drives_csv
from deepdecs_ros.worlds.verdict import Verdict

# Each stage keeps its own drives. drives.csv is a copy of those that the last command was about.
_BULK_DRIVES, _NODES_DRIVES = "drives/validation.csv", "drives/nodes.csv"
_MAX_FRONT_POINTS = 16


class SiteChecks:
    def __init__(self, stages: SiteStages) -> None:
        self._stages = stages

    def simulate(self, *, legs: int | None, again: bool) -> Verdict:
        stages = self._stages
        count, bundle = legs or simulation_of(stages).legs, stages.bundle()

        def produce() -> Files:
            verdict, run = simulate_site(stages.out / BUNDLE, stages.crowd.site("validation"), count)
            return {"verdict.json": to_json(verdict.pack()), _NODES_DRIVES: drives_csv(run)}

        stages.run("simulate", produce, after=[bundle.id, count], force=again)
        if again:
            stages.workspace.copy(_NODES_DRIVES, DRIVES)
        return Verdict.unpack(stages.workspace.read("verdict.json"))

    def validate(self, *, journeys: int | None, legs: int | None, workers: int | None) -> SiteResults:
        stages = self._stages
        if journeys:
            raise InputError(f"{stages.path}: a crowd study is validated over --legs, not --journeys")
        count, bundle = legs or simulation_of(stages).validation_legs, stages.bundle()

        def produce() -> Files:
            site, source = stages.crowd.site("validation"), f"the validation part of {stages.crowd.name}"
            results, run = validate_site(bundle, site, count, source=source, front=self._front_policies(bundle))
            return {"validation.json": to_json(results.pack()), _BULK_DRIVES: drives_csv(run)}

        stages.run("validate", produce, after=[bundle.id, stages.synthesised, count])
        stages.workspace.copy(_BULK_DRIVES, DRIVES)
        return SiteResults.unpack(stages.workspace.read("validation.json"))

    def stored_validation(self, bundle: Bundle) -> SiteResults | None:
        stages = self._stages
        stored = stages.workspace.read("validation.json")
        count = stored and stored.get("verdict", {}).get("tally", {}).get("legs")
        if count and stages.is_current("validate", after=[bundle.id, stages.synthesised, count]):
            return SiteResults.unpack(stored)
        return None

    def run(self, bundle: Bundle) -> SiteResults:
        """The validation within a whole run. A longer one that is up to date stands."""
        stored = self.stored_validation(bundle)
        count = max(simulation_of(self._stages).validation_legs, stored.verdict.tally.legs if stored else 0)
        return self.validate(journeys=None, legs=count, workers=None)

    def _front_policies(self, bundle: Bundle) -> dict[int, Policy]:
        """Points from 1, evenly spread along a long front."""
        stages, setup = self._stages, bundle.provenance["setup"]
        front, maker = stages.front(setup), bundling.PolicyMaker(stages.study, *stages.setup(setup))
        spread = np.linspace(1, len(front), _MAX_FRONT_POINTS).round().astype(int).tolist()
        points = sorted({*spread, bundle.provenance["point"]})
        return {point: maker.policy(front.controllers[point - 1]) for point in points}
