"""Where the labelled inputs, or the confusion counts, come from."""

from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from deepdecs.study.sections.fields import Count, File, FileSection, Section, Words, ensure


class DataSource(FileSection):
    file: File | None = None
    simulate: Count | None = None
    balanced: bool = False

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure((self.file is None) != (self.simulate is None), "give either a file or `simulate: COUNT`")
        ensure(self.simulate or not self.balanced, "only simulated data can be balanced")
        return self


class Data(Section):
    train: DataSource | None = None
    calibration: DataSource | None = None
    test: DataSource | None = None
    label: Words = Field(default_factory=list)
    features: Words = Field(default_factory=list)
    allow_overlap: bool = False


class Matrices(FileSection):
    file: File
    classes: list[str] | None = None
