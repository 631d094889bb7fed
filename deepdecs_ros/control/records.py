"""What the nodes tell each other. Stamps are those of the observation, in nanoseconds."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from deepdecs_ros.mobile.commanded_arc import Look


class Now(NamedTuple):
    """Silence is timed on the steady clock, which keeps running when ROS time stops."""

    ros: int  # nanoseconds
    steady: float  # seconds


class Cause(enum.Enum):
    """Why the safe action was forced. The values are what `decision` and `gate_status` carry."""

    NO_DATA = "no_data"
    STALE = "stale"  # data has stopped coming, or comes too late
    CLOCK = "clock"  # stamps are ahead of the clock, or time went back
    FEATURES = "features"  # the robot's inputs gave no observation
    PERCEPTION = "perception"  # the network or a verifier could not use the observation
    SILENT_NODE = "silent_node"
    OTHER_BUNDLE = "other_bundle"
    MALFORMED = "malformed"
    NOT_IN_TABLE = "not_in_table"
    WRONG_TYPE = "wrong_type"  # Twist where TwistStamped is expected, or the reverse
    ALARM = "alarm"  # of a monitor that the controller obeys
    OTHER = "other"  # the sender named none of these


class Fault(NamedTuple):
    cause: Cause
    detail: str
    source: str = ""  # the node that reported it, where that matters


PERCEPTION = "perception"
#: An observation that could not be made holds NaN, and its frame_id is this followed by the reason.
FAULT_MARK = "fault: "


@dataclass(frozen=True)
class Report:
    """What perception or one verifier made of an observation."""

    source: str
    bundle: str
    stamp: int
    fault: str = ""
    encounter: str = ""  # the observation's frame_id; a new one ends a held action that is not the safe one
    digest: int = 0  # of the observation, which tells apart two that share a stamp
    predicted: int | None = None  # None when there is nothing to classify
    grade: int | None = None
    logits: tuple[float, ...] = ()
    unobserved: str = ""  # why the features node had no observation to give
    state: dict[str, float] = field(default_factory=dict)  # ẑ, where the observation carries it


@dataclass(frozen=True)
class Basis:
    """The ẑ, k̂ and v behind a draw from the table."""

    number: int
    stamp: int
    state: dict[str, int]
    predicted: str
    grades: dict[str, int]


@dataclass(frozen=True)
class Decision:
    """The action in force. `stamp` is that of the newest observation, and `basis` tells when it was drawn."""

    bundle: str
    stamp: int
    action: str
    safe: bool  # the action is the safe one, whether drawn or forced
    control: dict[str, int] = field(default_factory=dict)
    fault: str = ""  # why the safe action was forced
    basis: Basis | None = None
    encounter: str = ""  # of the observation that the action was drawn on; with no draw, of the newest
    cause: Cause | None = None  # of the fault
    look: Look | None = None  # the motion that was judged, if the encounter says
