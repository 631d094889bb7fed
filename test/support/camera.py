"""The camera example, run once for all tests of a process."""

import functools
import tempfile
from pathlib import Path

from deepdecs import Pipeline, init

_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def camera_example():
    """Its folder and its pipeline, with the bundle made. Only the search is shorter than a user's."""
    folder = Path(_FOLDER.name)
    init(folder, example="camera")
    pipeline = Pipeline(folder / "study.yaml", folder / "out", budget=4)
    pipeline.select()
    return folder, pipeline
