"""Picture files, and the folders that hold them."""

from pathlib import Path

import numpy as np
from PIL import Image

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_GREY_MODES = {"1": "L", "L": "L", "LA": "L", "I;16": "I;16", "I": "I", "F": "F"}


def files_under(folder: Path) -> list[Path]:
    """In a fixed order, without the hidden files and thumbnails that desktops leave."""
    return [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file()
        and file.name.lower() not in ("thumbs.db", "desktop.ini")
        and not any(part.startswith((".", "__MACOSX")) for part in file.relative_to(folder).parts)
    ]


def read_picture(path: Path, shape: tuple[int, ...] | None = None) -> Array:
    """(height, width, 1 or 3). Pictures are never resized, because the robot's are not."""
    try:
        with Image.open(path) as picture:
            mode = _GREY_MODES.get(picture.mode, "RGB")
            pixels = np.atleast_3d(np.asarray(picture if mode == picture.mode else picture.convert(mode)))
    except (OSError, ValueError, Image.DecompressionBombError):
        raise InputError(f"{path}: not a picture that can be read") from None
    if shape and pixels.shape != shape:
        raise InputError(f"{path}: has shape {pixels.shape}, and the first picture has {shape}")
    return pixels
