"""The stages that check a study's bundle: through the ROS nodes, and in bulk."""

import contextlib

from deepdecs.pipeline.application import Checked, Result, SimulatedWorld
from deepdecs.pipeline.stages import BUNDLE, Stages
from deepdecs.pipeline.workspace import Files
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

VERDICT, VALIDATION, DRIVES = "verdict.json", "validation.json", "drives.csv"
# Each stage keeps its own drives. drives.csv is a copy of those that the last command was about.
_BULK_DRIVES, _NODES_DRIVES = "drives/validation.csv", "drives/nodes.csv"


def simulate(stages: Stages, *, legs: int | None, again: bool) -> Verdict:
    """Unless `again`, a verdict that is up to date stands."""
    world, bundle = _world(stages), stages.bundle()
    count = legs or stages.simulation.legs

    def produce() -> Files:
        return files_of(world.simulate(stages.out / BUNDLE, count), VERDICT, _NODES_DRIVES)

    stages.run("simulate", produce, after=[bundle.id, count], force=again)
    if again:
        stages.workspace.copy_output("simulate", _NODES_DRIVES, DRIVES)
    return Verdict.unpack(stages.workspace.read(VERDICT))


def validate(stages: Stages, *, journeys: int | None, legs: int | None, cores: Cores) -> Result:
    world = _world(stages)
    with naming(stages.path):
        size = world.validation_size(journeys=journeys, legs=legs)
    return _validated(stages, world, size, cores)


def validate_within_a_run(stages: Stages) -> Result:
    """A longer validation that is up to date is worth more than the run's short one, and stands."""
    world = _world(stages)
    _, stored_size = stored_validation(stages)
    return _validated(stages, world, max(world.size_within_a_run, stored_size), stages.cores)


def stored_verdict(stages: Stages, bundle: Bundle) -> Verdict | None:
    stored = stages.workspace.read(VERDICT)
    return Verdict.unpack(stored) if stored and stored.get("bundle") == bundle.id else None


def stored_validation(stages: Stages) -> tuple[Result | None, int]:
    """The validation that is up to date and its size, or else None and 0."""
    if stages.study.simulation and (stored := stages.workspace.read(VALIDATION)):
        world = _world(stages)
        inputs = world.validation_inputs(stages.bundle())
        with contextlib.suppress(LookupError, TypeError, ValueError):  # the file of another world's study
            result, size = world.unpack_validation(stored)
            if stages.is_current("validate", after=[*inputs, size]):
                return result, size
    return None, 0


def files_of(checked: Checked, result_file: str, drives_file: str) -> Files:
    drives = {drives_file: checked.drives} if checked.drives else {}
    return {result_file: to_json(checked.result.pack()), **drives}


def _validated(stages: Stages, world: SimulatedWorld, size: int, cores: Cores) -> Result:
    bundle = stages.bundle()
    bundle.kind.check_simulable()

    def produce() -> Files:
        return files_of(world.validate(bundle, size, cores), VALIDATION, _BULK_DRIVES)

    stages.run("validate", produce, after=[*world.validation_inputs(bundle), size])
    stages.workspace.copy_output("validate", _BULK_DRIVES, DRIVES)
    return world.unpack_validation(stages.workspace.read(VALIDATION))[0]


def _world(stages: Stages) -> SimulatedWorld:
    if not (stages.study.simulation and isinstance(stages.world, SimulatedWorld)):
        raise InputError(f"{stages.path}: the study has no `simulation` section")
    return stages.world
