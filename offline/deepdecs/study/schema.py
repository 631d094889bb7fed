"""What a study may say. docs/study.md explains each key. Every scalar arrives as text and is converted here."""

import json
import math
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from deepdecs.files.labels import folded
from deepdecs.limits import MAX_CLASSES, MAX_OUTCOMES, MAX_VERIFIERS
from deepdecs_ros.errors import suggest


def _beside_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / Path(str(path).replace("\\", "/")).expanduser()  # type: ignore[no-any-return]


def _number(value: Any) -> Any:
    """Also takes 1e5 for a whole number, and 1/255."""
    try:
        if "/" in value:
            return float(Fraction(value))
        return float(value) if "e" in value else value
    except (ValueError, TypeError, ZeroDivisionError):
        return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, (list, tuple)) else [value]


def _typed(value: Any) -> Any:
    """For values whose type the schema cannot know."""
    if isinstance(value, list):
        return [_typed(item) for item in value]
    try:
        return json.loads(value.lower()) if isinstance(value, str) else value
    except ValueError:
        return value


def _require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


File = Annotated[Path, AfterValidator(_beside_study)]
Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, BeforeValidator(_number), Field(gt=0, le=10**8)]
Numbers = Annotated[list[Number], BeforeValidator(_listed), Field(min_length=1)]
Words = Annotated[list[str], BeforeValidator(_listed)]
Anything = Annotated[Any, BeforeValidator(_typed)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)


class FileSection(Section):
    """A bare path stands for `file: PATH`."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, (str, Path)) else value


class DataSource(FileSection):
    file: File | None = None
    simulate: Count | None = None
    balanced: bool = False

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        _require((self.file is None) != (self.simulate is None), "give either a file or `simulate: COUNT`")
        _require(self.simulate or not self.balanced, "only simulated data can be balanced")
        return self


class Data(Section):
    train: DataSource | None = None
    calibration: DataSource | None = None
    test: DataSource | None = None
    label: Words = Field(default_factory=list)
    features: Words = Field(default_factory=list)
    allow_overlap: bool = False


class LayerPlan(Section):
    dense: Count | None = None
    conv: Count | None = None
    max_pool: Count | None = None
    size: Count = 3
    stride: Count | None = None
    activation: Literal["relu", "linear", "tanh"] = "relu"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        _require([self.dense, self.conv, self.max_pool].count(None) == 2, "give one of dense, conv and max_pool")
        return self


class Training(Section):
    layers: list[LayerPlan]
    output_activation: Literal["linear", "relu"] = "linear"
    epochs: Count = 30
    batch_size: Count = 128
    learning_rate: Annotated[list[Positive], BeforeValidator(_listed), Field(min_length=1, max_length=2)] = [
        0.005,
        0.0001,
    ]
    epsilon: Annotated[Number, Field(ge=0)] = 0.0
    robustness: Annotated[Number, Field(ge=0, le=1)] = 1.0


class NetworkPlan(FileSection):
    file: File | None = None
    train: Training | None = None
    logits: bool = False
    classes: list[str] | None = None
    scale: Numbers = [1.0]
    offset: Numbers = [0.0]
    channels_first: bool = False
    engine: Literal["auto", "native"] = "auto"

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        _require(
            sum(map(bool, (self.file, self.train, self.logits))) == 1, "give one of file, train and `logits: true`"
        )
        _require(
            not self.train or not (self.classes or self.channels_first), "classes and channels_first describe a file"
        )
        return self


class VerifierPlan(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=60)]
    kind: str = ""
    thresholds: Annotated[list[Number], BeforeValidator(_listed)] = Field(default_factory=list)
    tune: bool = False
    grades: Annotated[Count, Field(ge=2)] | None = None
    words: list[str] | None = None
    options: dict[str, Anything] = Field(default_factory=dict)

    @property
    def method(self) -> str:
        return self.kind or self.name

    @property
    def grade_count(self) -> int:
        return len(self.thresholds) + 1 if self.thresholds else self.grades or 2

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require(self.name not in ("perception", "none", "perfect"), f"a verifier cannot be called '{self.name}'")
        _require(not (self.tune and self.thresholds), "give thresholds or `tune: true`, not both")
        _require(len(set(self.thresholds)) == len(self.thresholds), "a threshold is given twice")
        _require(self.grades in (None, self.grade_count), "there is one more grade than there are thresholds")
        _require(
            self.words is None or len(self.words) == self.grade_count, f"give {self.grade_count} words, one per grade"
        )
        return self


class Matrices(FileSection):
    file: File
    classes: list[str] | None = None


class Measured(Section):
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
        _require(bool(self.quantity) != counted, "give a quantity of the simulation, or successes out of trials")
        return self


class RolesPlan(Section):
    monitor: str | None = None
    controller: str | None = None
    class_variable: str | None = None
    turn_variable: str | None = None


class ModelPlan(FileSection):
    file: File
    constants: dict[str, str] = Field(default_factory=dict)
    measured: dict[str, Measured] = Field(default_factory=dict)
    ranges: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    roles: RolesPlan = RolesPlan()


class Goal(Section):
    maximise: str | None = Field(None, validation_alias=AliasChoices("maximise", "maximize"))
    minimise: str | None = Field(None, validation_alias=AliasChoices("minimise", "minimize"))

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        _require(bool(self.maximise) != bool(self.minimise), "give either maximise or minimise")
        return self


class RequirementsPlan(Section):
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


class ActionPlan(Section):
    set: dict[str, Anything]
    hold: Positive | None = None


class Runtime(Section):
    actions: dict[str, ActionPlan]
    safe_action: str
    clear_action: str | None = None
    hold: Positive | None = None

    @model_validator(mode="after")
    def _named_actions(self) -> Self:
        for name in filter(None, (self.safe_action, self.clear_action)):
            _require(name in self.actions, f"there is no action '{name}'{suggest(name, self.actions)}")
        return self


class Simulation(Section):
    collision_free: str | None = None
    leg_time: str | None = None
    legs: Count = 5000
    journeys: Count = 10
    journey_legs: Annotated[list[Count], BeforeValidator(_listed), Field(min_length=1)] = [100, 1000, 10000]
    samples: Annotated[Count, Field(ge=1000)] = 40_000

    @property
    def compared(self) -> dict[str, str]:
        return {key: name for key in ("collision_free", "leg_time") if (name := getattr(self, key))}


class Study(Section):
    """A checked study. Its paths are already joined to the study's folder."""

    format: Annotated[Literal[1], BeforeValidator(_typed)] = 1
    name: str = "study"
    seed: Annotated[int, Field(ge=0, lt=2**31 - 1)] = 0
    classes: Annotated[list[str], Field(min_length=2, max_length=MAX_CLASSES)]
    data: Data = Data()
    network: NetworkPlan | None = None
    verifiers: Annotated[list[VerifierPlan], Field(max_length=MAX_VERIFIERS)] = Field(default_factory=list)
    matrices: Matrices | None = None
    model: ModelPlan
    requirements: RequirementsPlan
    search: Search = Search()
    pick: Pick = Pick()
    runtime: Runtime | None = None
    simulation: Simulation | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require(len(set(map(folded, self.classes))) == len(self.classes), "classes: two have the same name")
        for key, part in (("network", self.network), ("matrices", self.matrices)):
            order = (part.classes if part else None) or self.classes
            _require(sorted(order) == sorted(self.classes), f"{key}.classes: must reorder the study's classes")
        self._check_perception()
        objectives, simulation = self.requirements.objectives, self.simulation
        mentioned = [("pick", name) for name in (self.pick.best, *self.pick.at_least, *self.pick.at_most) if name]
        for key, name in [
            *mentioned,
            *(("simulation", name) for name in (simulation.compared.values() if simulation else ())),
        ]:
            _require(name in objectives, f"{key}: there is no objective '{name}'{suggest(name, objectives)}")
        _require(
            not simulation or (simulation.compared and self.network),
            "simulation: needs a network, and collision_free or leg_time",
        )
        _require(
            len(self.search.reference or objectives) == len(objectives), "search.reference: give a value per objective"
        )
        _require(
            not set(self.model.constants) & set(self.model.measured), "model: a constant is both given and measured"
        )
        return self

    def input_files(self) -> dict[str, Path]:
        """Every file and folder that the study names, by what it is for."""
        parts = {key: getattr(self.data, key) for key in ("train", "calibration", "test")}
        parts |= {"network": self.network, "matrices": self.matrices, "model": self.model}
        return {role: part.file for role, part in parts.items() if part and part.file}

    def _check_perception(self) -> None:
        data, network = self.data, self.network
        _require(
            len({verifier.name for verifier in self.verifiers}) == len(self.verifiers),
            "verifiers: two have the same name",
        )
        _require(
            math.prod(v.grade_count for v in self.verifiers) <= MAX_OUTCOMES,
            f"verifiers: past the limit of {MAX_OUTCOMES} outcomes",
        )
        _require(bool(data.test) != bool(self.matrices), "give either data.test or matrices")
        _require(network or not data.test, "data.test: needs a network, or `network: {logits: true}`")
        _require(not (network and network.train) or data.train, "network.train: needs data.train")
        for verifier in self.verifiers:
            _require(
                verifier.thresholds or verifier.tune or not network,
                f"verifiers: '{verifier.name}' needs thresholds or `tune: true`",
            )
            _require(
                not (verifier.tune and self.matrices),
                f"verifiers: '{verifier.name}' cannot be tuned when the matrices are given",
            )
            fitted = verifier.tune or (verifier.method == "confidence" and "temperature" not in verifier.options)
            _require(
                data.calibration or not (fitted and network), f"verifiers: '{verifier.name}' needs data.calibration"
            )
