"""The sections of a study that every application has. docs/study.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AliasChoices,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from deepdecs.study.fields import (
    Anything,
    Count,
    File,
    FileSection,
    Number,
    Numbers,
    Positive,
    Section,
    Words,
    ensure,
    listed,
)
from deepdecs_ros.errors import InputError, suggest


class DataSource(FileSection):
    file: File | None = None
    simulate: Count | None = None
    balanced: bool = False

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure((self.file is None) != (self.simulate is None), "give either a file or `simulate: COUNT`")
        ensure(self.simulate or not self.balanced, "only simulated data can be balanced")
        return self


def _by_own_name(value: Any) -> Any:
    """A list of variables stands for columns of the same names."""
    if isinstance(value, dict) or not all(isinstance(name, str) for name in listed(value)):
        return value
    return {name: name for name in listed(value)}


class ContextConfig(Section):
    """What a look may depend on. `variables` maps each variable of the model to its column."""

    variables: Annotated[dict[str, str], BeforeValidator(_by_own_name)] = Field(default_factory=dict)
    last: Annotated[list[Literal["class", "outcome"]], BeforeValidator(listed)] = Field(default_factory=list)
    classes: Literal["model", "measured"] = "model"


class Data(Section):
    train: DataSource | None = None
    calibration: DataSource | None = None
    test: DataSource | None = None
    validation: DataSource | None = None
    label: Words = Field(default_factory=list)
    features: Words = Field(default_factory=list)
    group: str | None = None
    allow_overlap: bool = False
    independent_looks: bool = False
    context: ContextConfig | None = None


class Matrices(FileSection):
    file: File
    classes: list[str] | None = None


Sizes = Annotated[list[Annotated[Count, Field(le=8192)]], BeforeValidator(listed), Field(min_length=1, max_length=2)]


class LayerConfig(Section):
    """One hidden layer: the width of a dense one, the filters of a convolution, or the window of a max pool."""

    dense: Count | None = None
    conv: Count | None = None
    max_pool: Count | None = None
    size: Count = 3
    stride: Count | None = None
    activation: Literal["relu", "linear", "tanh"] = "relu"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        ensure([self.dense, self.conv, self.max_pool].count(None) == 2, "give one of dense, conv and max_pool")
        return self


class Training(Section):
    """`epsilon` is the radius of the GloRo loss, and `robustness` its weight beside cross-entropy."""

    layers: list[LayerConfig]
    output_activation: Literal["linear", "relu"] = "linear"
    epochs: Count = 30
    batch_size: Count = 128
    learning_rate: Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1, max_length=2)] = [
        0.005,
        0.0001,
    ]
    epsilon: Annotated[Number, Field(ge=0)] = 0.0
    robustness: Annotated[Number, Field(ge=0, le=1)] = 1.0


class NetworkConfig(FileSection):
    """Where the network comes from, and how observations become its inputs. docs/networks.md explains each key."""

    file: File | None = None
    train: Training | None = None
    logits: bool = False
    #: The class of each output, or the outputs of each class.
    classes: list[str] | dict[str, Words] | None = None
    resize: Sizes | None = None
    crop: Sizes | None = None
    interpolation: Literal["bilinear", "bicubic", "nearest", "lanczos"] = "bilinear"
    scale: Numbers | None = None
    offset: Numbers = [0.0]
    mean: Numbers = [0.0]
    std: Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1)] = [1.0]
    channels_first: bool = False
    rows: Literal["planar", "interleaved"] | None = None
    colours: Literal["rgb", "bgr"] = "rgb"
    pixel_range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    output: Literal["auto", "logits", "probabilities"] = "auto"
    engine: Literal["auto", "native", "numpy"] = "auto"

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure(sum(map(bool, (self.file, self.train, self.logits))) == 1, "give one of file, train and `logits: true`")
        ensure(
            not self.train or not (self.classes or self.channels_first), "classes and channels_first describe a file"
        )
        ensure(not (self.logits and (self.resize or self.crop)), "resize and crop are for images, not for logits")
        ensure(not self.train or self.colours == "rgb", "colours describes a file")
        ensure(not self.pixel_range or self.pixel_range[0] < self.pixel_range[1], "pixel_range is black, then white")
        return self


class VerifierConfig(Section):
    """One verifier, with given or tuned thresholds."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=60)]
    kind: str = ""
    thresholds: Annotated[list[Number], BeforeValidator(listed)] = Field(default_factory=list)
    tune: bool = False
    grades: Annotated[Count, Field(ge=2)] | None = None
    words: list[str] | None = None
    options: dict[str, Anything] = Field(default_factory=dict)

    @property
    def method(self) -> str:
        """Its kind, which is its name unless the study says otherwise."""
        return self.kind or self.name

    @property
    def grade_count(self) -> int:
        return len(self.thresholds) + 1 if self.thresholds else self.grades or 2

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ensure(self.name not in ("perception", "none", "perfect"), f"a verifier cannot be called '{self.name}'")
        ensure(not (self.tune and self.thresholds), "give thresholds or `tune: true`, not both")
        ensure(len(set(self.thresholds)) == len(self.thresholds), "a threshold is given twice")
        ensure(self.grades in (None, self.grade_count), "there is one more grade than there are thresholds")
        ensure(
            self.words is None or len(self.words) == self.grade_count, f"give {self.grade_count} words, one per grade"
        )
        return self


class MeasuredConstant(Section):
    """A quantity of the simulation, or the user's own count."""

    quantity: str | None = None
    successes: Annotated[int, Field(ge=0)] | None = None
    trials: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"quantity": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        counted = self.successes is not None and self.trials is not None and self.successes <= self.trials
        ensure(bool(self.quantity) != counted, "give a quantity of the simulation, or successes out of trials")
        return self


class RolesConfig(Section):
    monitor: str | None = None
    controller: str | None = None
    class_variable: str | None = None
    turn_variable: str | None = None


class ModelConfig(FileSection):
    file: File
    constants: dict[str, str] = Field(default_factory=dict)
    measured: dict[str, MeasuredConstant] = Field(default_factory=dict)
    ranges: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    #: Each of these parameters of the controller gets a copy for every value of the variables listed.
    choices: dict[str, Words] = Field(default_factory=dict)
    roles: RolesConfig = RolesConfig()


class Goal(Section):
    maximise: str | None = Field(None, validation_alias=AliasChoices("maximise", "maximize"))
    minimise: str | None = Field(None, validation_alias=AliasChoices("minimise", "minimize"))

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        ensure(bool(self.maximise) != bool(self.minimise), "give either maximise or minimise")
        return self


class RequirementsConfig(Section):
    constraints: Words = Field(default_factory=list)
    objectives: Annotated[dict[str, Goal], Field(min_length=1)]


class Search(Section):
    grid: Positive | None = None
    budget: Positive = 120.0
    confidence: Annotated[Number, Field(gt=0, lt=1)] | None = None
    reference: Numbers | None = None


class Pick(Section):
    best: str | None = None
    at_least: dict[str, Number] = Field(default_factory=dict)
    at_most: dict[str, Number] = Field(default_factory=dict)
    weights: dict[str, Annotated[Number, Field(ge=0)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        ensure(not (self.best and self.weights), "give either best or weights")
        ensure(not self.weights or any(self.weights.values()), "weights: at least one must be above 0")
        return self


class ActionConfig(Section):
    set: dict[str, Anything]
    hold: Positive | None = None
    share: Annotated[Number, Field(ge=0, le=1)] | None = None


class BinsConfig(Section):
    """How a continuous entry of `state` gives a variable of the model: `values` has one for each bin, lowest first."""

    source: str | None = Field(None, validation_alias=AliasChoices("from", "source"))
    edges: Numbers
    values: list[int] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        ensure(self.edges and self.edges == sorted(set(self.edges)), "edges: give one or more, in rising order")
        ensure(self.values is None or len(self.values) == len(self.edges) + 1, "values: give one more than edges")
        return self


class Runtime(Section):
    actions: dict[str, ActionConfig]
    safe_action: str
    clear_action: str | None = None
    hold: Positive | None = None
    state: dict[str, BinsConfig] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _named_actions(self) -> Self:
        for name in filter(None, (self.safe_action, self.clear_action)):
            ensure(name in self.actions, f"there is no action '{name}'{suggest(name, self.actions)}")
        ensure(not self.actions[self.safe_action].share, f"the safe action '{self.safe_action}' stops: its share is 0")
        return self

    def share_of(self, name: str) -> float:
        """The fraction of the command that an action passes: by default 0 if safe, and otherwise 1."""
        share = self.actions[name].share if name in self.actions else None
        return float(name != self.safe_action) if share is None else share


class NamedRuntime(Runtime):
    """A mobile robot's runtime section. Every action needs a name, which gives its share of the command."""

    def share_of(self, name: str) -> float:
        if name not in self.actions:
            raise InputError(f"runtime.actions: the model can choose '{name}'; name that action and give its `share`")
        return super().share_of(name)


VALIDATION_LEGS, MAX_VALIDATION_LEGS = 20_000, 1_000_000


#: Seconds of a simulation among people that has no number of legs.
TIME_LIMIT = 90.0


class Simulation(Section):
    """Every other key is a quantity that the study's world measures, and names the objective that predicts it."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, str] = Field(default_factory=dict, init=False)

    legs: Count | None = None
    time_limit: Positive = TIME_LIMIT
    validation_legs: Annotated[Count, Field(le=MAX_VALIDATION_LEGS)] = VALIDATION_LEGS
    journeys: Count = 10
    journey_legs: Annotated[list[Count], BeforeValidator(listed), Field(min_length=1)] = [100, 1000, 10000]
    samples: Annotated[Count, Field(ge=500)] = 40_000

    @property
    def compared(self) -> dict[str, str]:
        """For each quantity that the simulation measures, the objective that predicts it."""
        return dict(self.model_extra or {})


class Duty(Section):
    robots: Count = 1
    #: Of driving in one robot's shift, before any waiting. So every controller is compared on the same work.
    hours: Annotated[Positive, Field(le=24)] = 8.0
    shifts: Annotated[Positive, Field(le=10_000)] = 250.0  # of each robot, in a year

    def hours_in(self, period: str) -> float:
        """Hours of driving in one robot's "shift", or in the fleet's "year"."""
        return {"shift": self.hours, "year": self.robots * self.hours * self.shifts}[period]
