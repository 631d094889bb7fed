"""Occupancy maps in the format of Nav2's map server: a YAML file that names an image."""

import io
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import yaml
from PIL import Image
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from deepdecs.io.files import read_text
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

MAX_CELLS = 64_000_000
#: The map saver writes unknown cells in this grey, and its default `free_thresh` of 0.25 would read them back as free.
_UNKNOWN_GREY = 205


class OccupancyGrid(NamedTuple):
    free: Array  # (rows, columns) with row 0 at the bottom; False where occupied or unknown
    resolution: float  # metres a cell
    origin: complex  # the lower left corner of cell (0, 0)
    yaw: float = 0.0


class _MapFile(BaseModel):
    image: str
    resolution: Annotated[FiniteFloat, Field(gt=0)]
    origin: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    free_thresh: Annotated[float, Field(ge=0, le=1)]
    occupied_thresh: Annotated[float, Field(ge=0, le=1)]
    negate: bool = False
    mode: Literal["trinary", "scale", "raw"] = "trinary"


def read_map(path: Path) -> OccupancyGrid:
    """Transparent pixels are unknown in every mode."""
    settings = _read_settings(path)
    grey, opaque = _read_image(path.parent / settings.image, path)
    if settings.mode == "raw":
        occupancy = grey / 100
    else:
        occupancy = grey / 255 if settings.negate else 1 - grey / 255
        opaque &= (grey != _UNKNOWN_GREY) | (settings.mode == "scale")
    free = opaque & (occupancy < min(settings.free_thresh, settings.occupied_thresh))
    if not free.any():
        raise InputError(f"{path}: no cell of {settings.image} is free; check `negate` and `free_thresh`")
    x, y, yaw = settings.origin
    return OccupancyGrid(free[::-1], settings.resolution, complex(x, y), yaw)


def image_of(path: Path) -> Path:
    return path.parent / _read_settings(path).image


def map_files(grid: OccupancyGrid, name: str) -> dict[str, bytes]:
    """As Nav2's map saver writes them, with all that is not free as occupied."""
    image, origin = io.BytesIO(), [round(grid.origin.real, 4), round(grid.origin.imag, 4), grid.yaw]
    Image.fromarray(grid.free[::-1].astype(np.uint8) * 254).save(image, "PNG")
    settings = {"image": f"{name}.png", "resolution": grid.resolution, "origin": origin, "negate": 0}
    text = (
        "".join(f"{key}: {value}\n" for key, value in settings.items()) + "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    return {f"{name}.yaml": text.encode(), f"{name}.png": image.getvalue()}


def _read_settings(path: Path) -> _MapFile:
    try:
        return _MapFile.model_validate(yaml.load(read_text(path), yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not a map's YAML file: {' '.join(str(error).split())}") from None
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"`{first['loc'][0]}`: {first['msg']}" if first["loc"] else "not a map's YAML file"
        raise InputError(f"{path}: {cause}") from None


def _read_image(path: Path, named_in: Path) -> tuple[Array, Array]:
    """Each pixel's mean colour from 0 to 255, and whether it is opaque."""
    try:
        with Image.open(path) as image:
            if image.width * image.height > MAX_CELLS:
                raise InputError(
                    f"{path}: {image.width:,} × {image.height:,} cells are past the limit of {MAX_CELLS:,}"
                )
            if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
                return np.round(np.asarray(image, dtype=np.float32) / 257), np.ones(image.size[::-1], dtype=bool)
            pixels = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{named_in}: its image {path} cannot be read: {cause}") from None
    return pixels[..., :3].mean(axis=2, dtype=np.float32), pixels[..., 3] == 255
