"""The network, how to train it, and its verifiers."""

from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from deepdecs.study.sections.fields import (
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

Sizes = Annotated[list[Annotated[Count, Field(le=8192)]], BeforeValidator(listed), Field(min_length=1, max_length=2)]


class LayerPlan(Section):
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

    layers: list[LayerPlan]
    output_activation: Literal["linear", "relu"] = "linear"
    epochs: Count = 30
    batch_size: Count = 128
    learning_rate: Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1, max_length=2)] = [
        0.005,
        0.0001,
    ]
    epsilon: Annotated[Number, Field(ge=0)] = 0.0
    robustness: Annotated[Number, Field(ge=0, le=1)] = 1.0


class NetworkPlan(FileSection):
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


class VerifierPlan(Section):
    """One verifier, with its thresholds or the wish to have them tuned."""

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
