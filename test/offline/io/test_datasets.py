import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from deepdecs import InputError
from deepdecs.io.datasets import Columns, files_under, open_dataset, read_image

CLASSES = ["bon", "raté"]
CLEAN = "a,b,label\n0.5,-1.25,bon\n2.5,0.001,raté\n-3.75,4,bon\n7,8.5,bon\n"
INPUTS, LABELS = [[0.5, -1.25], [2.5, 0.001], [-3.75, 4], [7, 8.5]], [0, 1, 0, 0]


def indexed(name):
    return "".join(f"{n - 1 if n else name},{line}\n" for n, line in enumerate(CLEAN.splitlines()))


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF and blank rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title": "Test set, March 2026\n\n" + CLEAN,
    "unnamed index": indexed(""),
    "named index": indexed("id"),
    "a row of units": CLEAN.replace("label\n", "label\nkg,mm,\n"),
    "a name left out": CLEAN[1:],
    "letter case": CLEAN.upper(),
    "no header": CLEAN.partition("\n")[2],
    "numbers from 0": CLEAN.replace("bon", "0").replace("raté", "1.0"),
    "numbers from 1": CLEAN.replace("bon", "1").replace("raté", "2"),
    "one-hot": CLEAN.replace("bon", "0,1").replace("raté", "1,0").replace("label", "Raté,Bon"),
    "label first": "class,a,b\nbon,.5,-1.25\nraté,2.5,1e-3\nbon,-3.75,4\nbon,7,8.5",
}


def read(path, columns=Columns()):  # noqa: B008
    dataset = open_dataset(path, CLASSES, columns)
    return dataset.inputs().tolist(), dataset.labels.tolist()


@pytest.mark.parametrize("form", SAVED)
def test_csv_as_people_save_it(write, form):
    assert read(write("test.csv", SAVED[form])) == (INPUTS, LABELS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("raté", "bon"), "class 'raté' is missing"),
        (CLEAN.replace("2.5", "NaN"), "line 3, column 'a': 'NaN'"),
        (CLEAN.replace("0.5", ""), "line 2, column 'a'"),
        (CLEAN.replace("7,", ""), "line 5: 2 cells"),
        (CLEAN.replace("4,bon", "4,bonn"), "line 4: the label 'bonn' is not a class; did you mean 'bon'"),
        (CLEAN.replace("bon", "0,1").replace("raté", "1,0").replace("label", "p,q"), "look like a one-hot label"),
        ("a\tlabel\n1,250\tbon\n2,500\traté\n", "may be a decimal or thousands"),
        ("", "holds no data"),
    ],
)
def test_bad_csv(write, text, message):
    with pytest.raises(InputError, match=f"test.csv: .*{message}"):
        read(write("test.csv", text))


def test_columns_can_be_chosen(write):
    assert read(write("test.csv", CLEAN), Columns(["LABEL"], ["b"])) == ([row[1:] for row in INPUTS], LABELS)


@pytest.mark.parametrize("labels", [LABELS, np.eye(2)[LABELS], np.take(CLASSES, LABELS)])
@pytest.mark.parametrize("order", "CF")
def test_npz(tmp_path, labels, order):
    np.savez_compressed(tmp_path / "test.npz", x=np.array(INPUTS, order=order), y=labels)
    assert read(tmp_path / "test.npz") == (INPUTS, LABELS)


def test_npz_is_read_in_batches(tmp_path):
    np.savez(tmp_path / "test.npz", inputs=np.zeros((3000, 1000), np.uint8), labels=np.arange(3000) % 2)
    sizes = [len(batch) for batch in open_dataset(tmp_path / "test.npz", CLASSES, Columns()).batches()]
    assert sum(sizes) == 3000 > 2 * max(sizes)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": INPUTS, "y": np.array(LABELS, dtype=object)}, "pickled objects are never read"),
        ({"x": [[1], [np.nan], [1], [1]], "y": LABELS}, r"x\[1\] holds NaN"),
        ({"x": INPUTS[:3], "y": LABELS}, "not 4 numeric inputs"),
        ({"x": INPUTS}, "no array named 'label'"),
    ],
)
def test_bad_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "test.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "test.npz")


def test_a_folder_of_pictures(write, tmp_path):
    def png(value, width=2):
        buffer = io.BytesIO()
        Image.new("L", (width, 1), value).save(buffer, "PNG")
        return buffer.getvalue()

    for name, content in {"Bon/1.png": png(7), "raté/1.png": png(9), "Bon/.DS_Store": b"", "notes.txt": b""}.items():
        write(f"set/{name}", content)
    assert read(tmp_path / "set") == ([[[[7], [7]]], [[[9], [9]]]], [0, 1])
    write("set/raté/2.png", png(9, width=3))
    with pytest.raises(InputError, match="several sizes"):
        read(tmp_path / "set")


def frames(folder, names):
    """Each image's one pixel is its position in `names`."""
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (1, 1), number).save(folder / name)


def test_the_frames_of_a_video_are_in_order_of_time_across_its_classes(tmp_path):
    frames(tmp_path, ["bon/a/2.png", "raté/a/9.png", "bon/a/10.png", "raté/b/1.png"])
    dataset = open_dataset(tmp_path, CLASSES, Columns())
    assert dataset.inputs().ravel().tolist() == [0, 1, 2, 3]
    assert (dataset.labels.tolist(), dataset.groups.tolist()) == ([0, 1, 0, 1], list("aaab"))


@pytest.mark.parametrize(
    ("names", "table"),
    [
        (
            ["raté/z.png", "bon/z.png", "bon/a.png"],
            "file,sequence,dark\nraté/z.png,one,yes\nbon\\z.png,one,no\na.png,two,no\n",
        ),
        (
            ["z.png", "y.png", "a.png"],
            "Frames\nDark;File;Label;Group\n1;z.png;raté;one\n0;y.png;bon;one\n0;a.png;bon;two\n",
        ),
    ],
)
def test_a_table_gives_images_their_order_sequences_and_contexts(tmp_path, write, names, table):
    frames(tmp_path, names)
    write("frames.csv", table)
    dataset = open_dataset(tmp_path, CLASSES, Columns(context=["dark"]))
    assert (dataset.inputs().ravel().tolist(), dataset.labels.tolist()) == ([0, 1, 2], [1, 0, 0])
    assert (dataset.groups.tolist(), dataset.context["dark"].tolist()) == (["one", "one", "two"], [1, 0, 0])


@pytest.mark.parametrize(
    ("name", "rows", "cause"),
    [
        ("set/frames.csv", ["bon/1.png"], "has no row for 1 image"),
        ("set/frames.csv", ["1.png", "raté/1.png"], "line 2, column 'file': '1.png' may be any of several"),
        ("set/frames.csv", ["bon/1.png", "raté/2.png"], "line 3, column 'file': 'raté/2.png' is no image"),
        ("set/frames.csv", ["bon/1.png", "raté/1.png", "bon/1.png"], "listed twice"),
        ("set.csv", ["bon/1.png", "raté/1.png"], "move it into"),
    ],
)
def test_a_table_that_does_not_fit_its_images_is_refused(tmp_path, write, name, rows, cause):
    frames(tmp_path / "set", ["bon/1.png", "raté/1.png"])
    write(name, "file,group\n" + "".join(f"{row},one\n" for row in rows))
    with pytest.raises(InputError, match=cause):
        open_dataset(tmp_path / "set", CLASSES, Columns())


UPRIGHT = np.random.default_rng(0).integers(0, 256, (4, 6, 3)).astype(np.uint8)
#: EXIF orientation: the rows that a camera stores for an upright picture
STORED = {1: UPRIGHT, 2: UPRIGHT[:, ::-1], 3: UPRIGHT[::-1, ::-1], 6: np.rot90(UPRIGHT), 8: np.rot90(UPRIGHT, -1)}


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".webp"])
@pytest.mark.parametrize("orientation", STORED)
def test_a_picture_is_read_upright(tmp_path, orientation, suffix):
    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(STORED[orientation]).save(tmp_path / f"picture{suffix}", exif=tags, lossless=True)
    assert read_image(tmp_path / f"picture{suffix}").tolist() == UPRIGHT.tolist()


@pytest.mark.parametrize(("colour_type", "channels", "kept"), [(0, 1, 1), (4, 2, 1), (2, 3, 3), (6, 4, 3)])
def test_a_16_bit_png_keeps_its_depth(write, colour_type, channels, kept):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    pixels = np.random.default_rng(0).integers(0, 65536, (4, 6, channels)).astype(">u2")
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    header = struct.pack(">IIBBBBB", 6, 4, 16, colour_type, 0, 0, 0)
    path = write("deep.png", b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b""))
    assert read_image(path).tolist() == pixels[..., :kept].tolist()


def test_linked_folders_are_followed_and_a_circle_is_refused(tmp_path, write):
    write("elsewhere/a.png", b"")
    write("set/class/b.png", b"")
    (tmp_path / "set/class/more").symlink_to(tmp_path / "elsewhere")
    assert [path.name for path in files_under(tmp_path / "set")] == ["b.png", "a.png"]
    (tmp_path / "elsewhere/back").symlink_to(tmp_path / "set")
    with pytest.raises(InputError, match="link back"):
        files_under(tmp_path / "set")
