"""Picture files, and the folders that hold them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.picture_files import decode_picture


def files_under(folder: Path) -> list[Path]:
    """In a fixed order, through links, without the hidden files and thumbnails that desktops leave."""
    return sorted(_walk(folder, ()))


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    place = folder.resolve()
    if place in above:
        raise InputError(f"{folder}: is a link back to {place}, which holds it")
    for entry in folder.iterdir():
        if entry.name.startswith((".", "__MACOSX")) or entry.name.lower() in ("thumbs.db", "desktop.ini"):
            continue
        if entry.is_dir():
            yield from _walk(entry, (*above, place))
        elif entry.is_file():
            yield entry
        elif entry.is_symlink():
            raise InputError(f"{entry}: is a link to {entry.readlink()}, which is missing")


def read_picture(path: Path, shape: tuple[int, ...] | None = None) -> Array:
    """(height, width, 1 or 3). Pictures are never resized, because the robot's are not."""
    try:
        pixels = decode_picture(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if shape and pixels.shape != shape:
        raise InputError(f"{path}: has shape {pixels.shape}, and the first picture has {shape}")
    return pixels


def picture_batches(files: Sequence[Path], values_per_batch: int) -> Iterator[Array]:
    """Batches (n, height, width, channels) of pictures that all have one shape and one depth."""
    first = read_picture(files[0])

    def like_the_first(path: Path) -> Array:
        pixels = read_picture(path, first.shape)
        if pixels.dtype != first.dtype:
            raise InputError(f"{path}: holds {pixels.dtype} values, and {files[0]} holds {first.dtype}")
        return pixels

    size = max(1, values_per_batch // first.size)
    for start in range(0, len(files), size):
        yield np.stack([like_the_first(path) for path in files[start : start + size]])
