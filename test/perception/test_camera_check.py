import zlib

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.camera_check import CameraCheck

SCENE = np.random.default_rng(0).integers(20, 200, (48, 64, 3), dtype=np.uint8)
ORANGE = np.full_like(SCENE, (250, 120, 0))


def faults(frames, period=0.1):
    check, found = CameraCheck(0.5), []
    for number, pixels in enumerate(frames):
        try:
            check.check(pixels, zlib.crc32(pixels.tobytes()), round(number * period * 1e9))
            found.append("")
        except InputError as error:
            found.append(str(error))
    return found


def noisy(pixels, count=20):
    random = np.random.default_rng(1)
    return [pixels + random.integers(0, 2, pixels.shape, dtype=np.uint8) for _ in range(count)]


def test_a_frozen_camera_is_a_fault_until_it_changes():
    found = faults([SCENE] * 8 + noisy(SCENE, 1))
    assert ["frozen" in one for one in found] == [False] * 5 + [True] * 3 + [False]


@pytest.mark.parametrize("frames", [noisy(ORANGE), noisy(0 * SCENE), [np.full((4, 4, 1), 0.5, np.float32)] * 3])
def test_a_flat_image_is_a_fault_from_its_second_frame(frames):
    first, *rest = faults(frames)
    assert not first and all("flat" in one for one in rest)


def test_a_static_scene_a_speck_and_a_frame_sent_twice_are_no_faults():
    speck = ORANGE.copy()
    speck[1, 1] = 9
    assert not any(faults(noisy(SCENE)) + faults(noisy(speck)) + faults([SCENE] * 2, period=60))
