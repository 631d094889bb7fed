import dataclasses
import hashlib
import io
import json
import pickle

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import Bundle, ClassMix, Prediction, unzip_parts, zip_parts
from deepdecs_ros.errors import BundleError
from deepdecs_ros.mobile.world import World
from support import ROBOT_BUNDLE


def resealed(parts):
    """With checksums that match, as if the parts had been put together on purpose."""
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in parts.items() if name != "manifest.json"}
    return zip_parts(parts | {"manifest.json": json.dumps({"format": 1, "sha256": sums}).encode()})


def test_a_bundle_survives_saving(tmp_path):
    bundle = Bundle.load(ROBOT_BUNDLE)
    bundle.save(tmp_path / "copy")
    assert unzip_parts(tmp_path / "copy") == unzip_parts(ROBOT_BUNDLE)


def test_damage_anywhere_is_refused_or_harmless(write):
    content, original, refused = ROBOT_BUNDLE.read_bytes(), Bundle.load(ROBOT_BUNDLE).id, 0
    for place in range(0, len(content), 37):
        damaged = write("damaged", content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert Bundle.load(damaged).id == original
        except BundleError as error:
            assert str(damaged) in str(error)
            refused += 1
    assert refused > len(content) / 37 / 2


@pytest.mark.parametrize("content", [b"", b"text", ROBOT_BUNDLE.read_bytes()[:-200], zip_parts({"a": b""})])
def test_what_is_no_bundle(write, content):
    with pytest.raises(BundleError, match="not a bundle"):
        Bundle.load(write("other", content))


def test_parts_of_two_bundles_are_refused(write):
    bundle = Bundle.load(ROBOT_BUNDLE)
    other = unzip_parts(write("other", dataclasses.replace(bundle, counts=bundle.counts + 1).to_bytes()))
    with pytest.raises(BundleError, match="do not belong together"):
        Bundle.load(write("mixed", resealed(unzip_parts(ROBOT_BUNDLE) | {"counts.json": other["counts.json"]})))


def test_a_later_format_is_named(write):
    later = zip_parts(unzip_parts(ROBOT_BUNDLE) | {"manifest.json": b'{"format": 99}'})
    with pytest.raises(BundleError, match="has format 99"):
        Bundle.load(write("later", later))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("as_array", [True, False])
def test_loading_never_runs_code(tmp_path, as_array):
    bundle, buffer, trap = Bundle.load(ROBOT_BUNDLE), io.BytesIO(), Trap(tmp_path / "ran")
    np.save(buffer, np.array([trap])) if as_array else pickle.dump(trap, buffer)
    dataclasses.replace(bundle, perception=bundle.perception | {"weights/0_bias.npy": buffer.getvalue()}).save(
        tmp_path / "trap"
    )
    with pytest.raises(BundleError, match="damaged"):
        Bundle.load(tmp_path / "trap").perceiver()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"confidence": 95}, "confidence"),
        ({"predictions": {"safe": Prediction("P=?", 0.9, 0.8, 1, 0.1, 1e-320)}, "simulated": {}}, "groups"),
        ({"class_mix": ClassMix([0.5, 0.2])}, "class mix"),
        ({"world": World(speed=0, radius=0.3, agent_radius=0.3, leg=4)}, "world"),
    ],
)
def test_an_impossible_value_is_named(changes, words, tmp_path):
    dataclasses.replace(Bundle.load(ROBOT_BUNDLE), **changes).save(tmp_path / "odd")
    with pytest.raises(BundleError, match=f"impossible value in its .*{words}"):
        Bundle.load(tmp_path / "odd")
