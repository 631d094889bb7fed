import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from deepdecs import InputError
from deepdecs.io.datasets import files_under, read_picture

UPRIGHT = np.random.default_rng(0).integers(0, 256, (4, 6, 3)).astype(np.uint8)
#: EXIF orientation: the rows that a camera stores for an upright picture
STORED = {1: UPRIGHT, 2: UPRIGHT[:, ::-1], 3: UPRIGHT[::-1, ::-1], 6: np.rot90(UPRIGHT), 8: np.rot90(UPRIGHT, -1)}


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".webp"])
@pytest.mark.parametrize("orientation", STORED)
def test_a_picture_is_read_upright(tmp_path, orientation, suffix):
    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(STORED[orientation]).save(tmp_path / f"picture{suffix}", exif=tags, lossless=True)
    assert read_picture(tmp_path / f"picture{suffix}").tolist() == UPRIGHT.tolist()


@pytest.mark.parametrize(("colour_type", "channels", "kept"), [(0, 1, 1), (4, 2, 1), (2, 3, 3), (6, 4, 3)])
def test_a_16_bit_png_keeps_its_depth(write, colour_type, channels, kept):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    pixels = np.random.default_rng(0).integers(0, 65536, (4, 6, channels)).astype(">u2")
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    header = struct.pack(">IIBBBBB", 6, 4, 16, colour_type, 0, 0, 0)
    path = write("deep.png", b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b""))
    assert read_picture(path).tolist() == pixels[..., :kept].tolist()


def test_linked_folders_are_followed_and_a_circle_is_refused(tmp_path, write):
    write("elsewhere/a.png", b"")
    write("set/class/b.png", b"")
    (tmp_path / "set/class/more").symlink_to(tmp_path / "elsewhere")
    assert [path.name for path in files_under(tmp_path / "set")] == ["b.png", "a.png"]
    (tmp_path / "elsewhere/back").symlink_to(tmp_path / "set")
    with pytest.raises(InputError, match="link back"):
        files_under(tmp_path / "set")
