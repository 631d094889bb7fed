"""What the nodes tell each other. Stamps are those of the observation, in nanoseconds."""

from dataclasses import dataclass, field

PERCEPTION = "perception"
#: An observation that could not be made holds NaN, and its frame_id is this followed by the cause.
FAULT_MARK = "fault: "
#: A decision's fault then starts with this.
FEATURES_FAULT = "features: "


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
