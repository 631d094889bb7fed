"""What the runtime asks of a bundle's world. `Bundle.kind` is the one that was chosen for it."""

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.perceiver import Perceiver

if TYPE_CHECKING:
    from deepdecs_ros.bundle.contents import Bundle
    from deepdecs_ros.mobile.tracking import Memory
    from deepdecs_ros.sim.verdict import Tally, Verdict


class Assumed(NamedTuple):
    """What the gate must know of the robot that a prediction is for. The defaults limit nothing."""

    acceleration: float | None = None
    field_of_view: float = 360.0  # degrees
    frame_seconds: float = 0.0
    patience: float = math.inf
    memory: "Memory | None" = None  # of its tracker, if it tracks people


class WorldKind:
    """The defaults are those of a system that is no robot, and that nothing simulates.

    Every node loads its bundle's kind. So a kind imports what only some of them need, such as SciPy, on first use.
    """

    name: ClassVar[str]
    #: The classes that the features node and the simulation node hand their work to, as `module:Class`.
    observer: ClassVar[str] = "deepdecs_ros.nodes.encounter_observer:EncounterObserver"
    player: ClassVar[str] = ""
    #: The class of its guarantee monitor.
    monitor: ClassVar[str] = "deepdecs_ros.monitors.guarantee.draw_monitor:DrawMonitor"
    #: Driven through the nodes unless the user says otherwise.
    node_legs: ClassVar[int] = 0
    #: Why the drift monitor cannot hold the looks against the bundle's counts, if it cannot.
    why_no_drift_test: ClassVar[str] = ""

    def __init__(self, bundle: "Bundle") -> None:
        self.bundle = bundle

    @classmethod
    def quantities(cls) -> Collection[str]:
        """What its simulation measures. A study says which objective predicts each."""
        return ()

    @property
    def top_speed(self) -> float:
        """In m/s: the speed that the prediction is for."""
        return math.inf

    @property
    def assumed(self) -> Assumed:
        return Assumed()

    def perceiver(self, stored: Perceiver) -> Perceiver:
        """The bundle's network and verifiers, as they are applied to one of this world's observations."""
        return stored

    def check_simulable(self) -> None:
        """Raises InputError unless the bundle's controller can drive the simulated robot."""
        if not self.bundle.simulated:
            raise InputError("the bundle predicts nothing that the simulation measures: its study has no `simulation`")
        if state_names := self.bundle.policy.state_names:
            raise InputError(f"the controller reads {', '.join(state_names)}, which the simulation does not have")

    def judge(self, tally: "Tally") -> "Verdict":
        """Compare simulated legs with the bundle's predictions."""
        raise InputError("the bundle predicts nothing that a simulation measures")


class Claim(NamedTuple):
    """A kind, as `module:Class`, and whether a bundle is one of its own."""

    kind: str
    holds: Callable[["Bundle"], object]


#: The first claim that holds decides. A bundle never names code, so loading one runs none but what is listed here.
KINDS = [
    Claim("deepdecs_ros.mobile.kind:BrakingCrowdKind", lambda one: one.world and not one.world.is_ideal),
    Claim("deepdecs_ros.bundle.format2.kind:IdealCrowdKind", lambda bundle: bundle.world),
    Claim("deepdecs_ros.sim.paper.kind:PaperKind", lambda bundle: bundle.simulated),
    Claim("deepdecs_ros.bundle.generic_kind:GenericKind", lambda bundle: True),
]


def kind_of(bundle: "Bundle") -> WorldKind:
    kind: type[WorldKind] = resolve(next(claim.kind for claim in KINDS if claim.holds(bundle)))
    return kind(bundle)


def resolve(place: str) -> Any:
    """What `module:name` stands for. Raises MissingExtraError if the module needs a package that is not installed."""
    module, _, name = place.partition(":")
    return getattr(require(module), name)
