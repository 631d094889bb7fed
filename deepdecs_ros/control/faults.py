"""Why the safe action was forced: a cause that programs tell apart, and a detail that people read."""

import enum
from typing import NamedTuple


class Cause(enum.Enum):
    """The values are what `decision` and `gate_status` carry."""

    NO_DATA = "no_data"
    STALE = "stale"  # data has stopped coming, or comes too late
    CLOCK = "clock"  # stamps are ahead of the clock, or time went back
    FEATURES = "features"  # the robot's inputs gave no observation
    PERCEPTION = "perception"  # the network or a verifier could not use the observation
    SILENT_NODE = "silent_node"
    OTHER_BUNDLE = "other_bundle"
    MALFORMED = "malformed"
    NOT_IN_TABLE = "not_in_table"
    ALARM = "alarm"  # of a monitor that the controller obeys
    OTHER = "other"  # the sender named none of these


class Fault(NamedTuple):
    cause: Cause
    detail: str
    source: str = ""  # the node that reported it, where that matters
