"""The worlds that the toolkit knows. Each is imported only once it is chosen."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from deepdecs_ros.bundle.kind import resolve

if TYPE_CHECKING:
    from deepdecs.pipeline.application import StudyWorld
    from deepdecs.study.schema import Study


class Entry(NamedTuple):
    """`world` and `starter` are given as `module:name`."""

    world: str
    claims: Callable[["Study"], object]


def _simulates(study: "Study") -> bool:
    sets = (study.data.train, study.data.calibration, study.data.test)
    quantities = (entry.quantity for entry in study.model.measured.values())
    return bool(study.simulation or any(one and one.simulate for one in sets) or any(quantities))


#: By the name of the world's kind on the robot. The first that claims a study is its world.
WORLDS = {
    "braking": Entry("deepdecs.mobile.braking.plugin:BrakingCrowd", lambda study: study.world or study.crowd),
    "paper": Entry("deepdecs.paper.plugin:PaperWorld", _simulates),
    "generic": Entry("deepdecs.pipeline.generic:GenericWorld", lambda study: True),
}


def world_of(study: "Study") -> "type[StudyWorld]":
    return world_named(next(name for name, entry in WORLDS.items() if entry.claims(study)))


def world_named(name: str) -> "type[StudyWorld]":
    world: type[StudyWorld] = resolve(WORLDS[name].world)
    return world
