"""Walls from Nav2 maps and from scans."""

import numpy as np
import pytest
import yaml
from PIL import Image

from deepdecs.io.maps import read_map
from deepdecs.mobile.occupancy import PlacedScan, grid_of_scans, walls_of_grid
from deepdecs_ros.errors import InputError

SETTINGS = {"resolution": 0.05, "origin": [-1, 2, 0], "negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.25}


def write_map(folder, name="map.pgm", recolour=lambda pixels: pixels, **changes):
    """6 × 4 m. The floor is x from 0.5 to 5 and y from 0.5 to 3.5 less its upper right, and is open to the unknown."""
    pixels = np.full((80, 120), 205, dtype=np.uint8)
    pixels[9:71, 9:100] = 0
    pixels[10:70, 10:100] = 254
    pixels[10:30, 60:100] = 0
    Image.fromarray(recolour(pixels)).save(folder / name)
    (folder / "map.yaml").write_text(yaml.safe_dump({"image": name} | SETTINGS | changes))
    return folder / "map.yaml"


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"origin": [3, -4, 0.7]},
        {"name": "map.png", "recolour": lambda pixels: np.dstack([pixels] * 3 + [np.full_like(pixels, 255)])},
        {"name": "map.png", "recolour": lambda pixels: pixels.astype(np.uint16) * 257},
        {"negate": 1, "recolour": lambda pixels: 255 - pixels, "free_thresh": 0.196},
        {"mode": "raw", "recolour": lambda pixels: np.select([pixels == 254, pixels == 0], [0, 100], 255).astype("u1")},
    ],
)
def test_a_map_gives_the_outline_of_its_free_cells(tmp_path, variant):
    walls = walls_of_grid(read_map(write_map(tmp_path, **variant)))
    x, y, yaw = (SETTINGS | variant)["origin"]
    corners = np.array([0.5 + 0.5j, 5 + 0.5j, 5 + 2.5j, 3 + 2.5j, 3 + 3.5j, 0.5 + 3.5j])
    assert walls.distance(complex(x, y) + corners * np.exp(1j * yaw)).max() < 0.04
    assert len(walls) <= 7


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"resolution": 0}, "resolution"),
        ({"origin": [0, 0]}, "origin"),
        ({"image": "gone.pgm"}, "gone.pgm"),
        ({"image": "map.yaml"}, "cannot be read"),
        ({"free_thresh": 0}, "no cell"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"map.yaml.*{cause}"):
        read_map(write_map(tmp_path, **changes))


def test_scans_give_the_room_and_its_pillar_but_not_someone_who_passes():
    random, bearings = np.random.default_rng(0), np.linspace(-np.pi, np.pi, 360, endpoint=False) + 0.001
    rays, scans = np.exp(1j * bearings), []
    for share in np.linspace(0, 1, 60):
        origin, person = 4 + 3j + 2 * np.exp(2j * np.pi * share), 1 + 0.5j + 6 * share
        ranges = np.minimum(
            (8 * (rays.real > 0) - origin.real) / rays.real, (6 * (rays.imag > 0) - origin.imag) / rays.imag
        )
        for centre in (4 + 3j, person):
            local = (centre - origin) / rays
            hit = (np.abs(local.imag) < 0.2) & (local.real > 0)
            ranges[hit] = local.real[hit] - np.sqrt(0.2**2 - local.imag[hit] ** 2)
        scans.append(PlacedScan(origin, bearings, ranges + random.normal(0, 0.01, len(rays))))
    walls = walls_of_grid(grid_of_scans(scans, 10))
    assert walls.distance(np.array([4, 3j, 8 + 3j, 4 + 6j, 4.2 + 3j])).max() < 0.1
    assert walls.encloses(np.linspace(1, 7, 50) + 0.5j).all()
    assert not walls.encloses(np.array([4 + 3j])).any()
    assert len(walls) < 40


def test_invalid_beams_clear_nothing_and_empty_ones_clear_up_to_the_range():
    bearings = np.radians(np.arange(-179.5, 180))
    walls = walls_of_grid(grid_of_scans([PlacedScan(0j, bearings, np.where(bearings > 0, np.inf, np.nan))], 3))
    assert walls.encloses(np.array([2.8j, 3.2j, -1j])).tolist() == [True, False, False]
