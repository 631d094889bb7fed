"""No command overwrites its own input."""

from collections.abc import Iterable
from pathlib import Path

from deepdecs_ros.errors import InputError


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    present = [path for path in inputs if path.exists()]
    for output in outputs:
        for path in present:
            if (output.exists() and output.samefile(path)) or path.resolve() in output.resolve().parents:
                raise InputError(f"{output}: writing it would change the input {path}; choose another place")
