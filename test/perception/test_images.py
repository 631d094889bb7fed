import zlib

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.images import CameraCheck, CameraFrame, PixelFormat

GREY = np.random.default_rng(0).integers(0, 256, (5, 4, 4, 1)).astype(np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (5, 4, 4, 3)).astype(np.uint8)


def measured(pictures, order="rgb", **options):
    return PixelFormat.measure([pictures], order=order, **options)


@pytest.mark.parametrize(
    ("pictures", "frame"),
    [
        (GREY, CameraFrame(GREY[0].astype(np.uint16) * 257, "mono16")),
        (GREY, CameraFrame(GREY[0].repeat(3, axis=2), "rgb8")),
        (GREY.astype(np.uint16) * 257, CameraFrame(GREY[0], "mono8")),
        (GREY / 255, CameraFrame(GREY[0], "mono8")),
        (COLOUR / 127.5 - 1, CameraFrame(COLOUR[0], "rgb8")),
        (COLOUR.astype(int), CameraFrame(COLOUR[0], "rgb8")),
    ],
)
def test_a_frame_becomes_the_test_picture_that_it_shows(pictures, frame):
    np.testing.assert_allclose(measured(pictures).convert(frame), pictures[0], atol=1e-6)


def test_arrays_in_opencvs_order_get_their_frames_in_it():
    assert (measured(COLOUR, "bgr").convert(CameraFrame(COLOUR[0], "rgb8")) == COLOUR[0, ..., ::-1]).all()


@pytest.mark.parametrize(
    ("pictures", "frame", "cause"),
    [
        (GREY, CameraFrame(GREY[0] / np.float32(255), "32FC1"), "does not say which value is white"),
        (GREY, CameraFrame(COLOUR[0], "rgb8"), "is in colour"),
        (GREY, CameraFrame(GREY[0].astype(np.uint16) * 16, "mono16"), "comes to values from"),  # twelve bits
        (GREY / 255, CameraFrame(GREY[0].astype(np.float32), "32FC1"), "comes to values from"),
        (GREY.astype(np.float32), CameraFrame(GREY[0] / np.float32(255), "32FC1"), "comes to values from"),
        ((GREY - 100.3) / 57, CameraFrame(GREY[0], "mono8"), "network.pixel_range"),
    ],
)
def test_a_frame_that_would_take_a_guess_is_refused_with_both_formats(pictures, frame, cause):
    with pytest.raises(InputError, match=f"the {frame.encoding} frame .*{cause}.*measured on"):
        measured(pictures).convert(frame)


def test_the_study_can_say_what_black_and_white_are():
    pictures = (GREY - 100.3) / 57
    pixels = measured(pictures, levels=[-100.3 / 57, 154.7 / 57])
    np.testing.assert_allclose(pixels.convert(CameraFrame(GREY[0], "mono8")), pictures[0], atol=1e-9)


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
