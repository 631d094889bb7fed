import json
import shutil

import numpy as np
import pytest

from deepdecs import InputError
from deepdecs.io.matrices import read_matrices, warn_about_class_order
from support import SHARED
from support.command import deepdecs

CLEAN = "5088 533\n97 33666\n4 0\n1 2\n"
COUNTS = [[[5088, 533], [97, 33666]], [[4, 0], [1, 2]]]
CLASSES = ["né", "bad"]
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "code page and title": ("Matrice de confusion é\n" + CLEAN).encode("cp1252"),
    "CRLF and blank rows": CLEAN.replace("\n", "\r\n\r\n"),
    "a title above each block": "outcome 0\n5088 533\n97 33666\n-----\noutcome 1\n4 0\n1 2\n",
    "a dated title": "Exported 2024-05-01 12:00\n" + CLEAN,
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "decimal points": CLEAN.replace(" ", ".0 ").replace("\n", ".0\n"),
    "semicolons and decimal commas": CLEAN.replace(" ", ",0;").replace("\n", ",0\n"),
    "savetxt": "".join(f"{a:.18e} {b:.18e}\n" for a, b in np.reshape(COUNTS, (4, 2))),
    "printed": str(np.array(COUNTS)),
    "printed floats": "\n".join(str(np.array(block, dtype=float)) for block in COUNTS),
    "repr": repr(np.array(COUNTS)),
    "pandas": ",0,1\n0,5088,533\n1,97,33666\n2,4,0\n3,1,2\n",
    "named rows": "true,né,bad\nNÉ,5088,533\nBad,97,33666\nné,4,0\nbad,1,2\n",
    "sorted labels": "  bad né\nbad 33666 97\nné 533 5088\n\n  bad né\nbad 2 1\nné 0 4\n",
    "sorted rows alone": "bad,33666,97\nné,533,5088\nbad,2,1\nné,0,4\n",
    "sorted columns alone": "bad né\n33666 97\n533 5088\n2 1\n0 4\n",
    "an order for each axis and block": ",bad,né\nné,533,5088\nbad,33666,97\n,né,bad\nbad,1,2\nné,4,0\n",
    "named rows under an empty corner": ",né,bad\nné,5088,533\nbad,97,33666\nné,4,0\nbad,1,2\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_as_people_save_them(write, form):
    assert read_matrices(write("m.txt", SAVED[form]), CLASSES).tolist() == COUNTS


#: {a} and {b} are what the rows and the columns stand for.
HEADED = {
    "markdown": "| {a} \\ {b} | né | bad |\n|:--|--:|--:|\n| **né** | 9 | {x} |\n| bad | {y} | 7 |\n",
    "a grid": "+---+---+\n| {a}/{b} | 0 | 1 |\n+===+===+\n| 0 | 9 | {x} |\n+---+---+\n| 1 | {y} | 7 |\n+---+---+\n",
    "boxes": "┏━━┳━━┓\n┃ ┃ {b} né ┃ {b} bad ┃\n┡━━╇━━┩\n│ né │ 9 │ {x} │\n│ bad │ {y} │ 7 │\n└──┴──┘\n",
    "latex": "\\begin{{tabular}}{{lrr}}\n{a} / {b} & né & bad \\\\\n\\hline\nné & 9 & {x} \\\\\nbad & {y} & 7 \\\\\n",
    "R": "      {b}\n{a} né bad\n né 9 {x}\n bad {y} 7\n",
    "crosstab": "{b} né bad\n{a}\nné 9 {x}\nbad {y} 7\n",
    "row labels": ",né,bad\n{a}_né,9,{x}\n{a}_bad,{y},7\n",
    "a comment": "# rows: {a} class, columns: {b} class\n9 {x}\n{y} 7\n",
    "a title": "With {b} classes in columns\n[[9 {x}]\n [{y} 7]]\n",
    "a name above the columns": ",{b},\n,né,bad\nné,9,{x}\nbad,{y},7\n",
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", HEADED)
def test_the_headings_say_which_way_round_it_is(write, form, transposed, caplog):
    cells = (
        {"a": "Predicted", "b": "True", "x": 2, "y": 1} if transposed else {"a": "actual", "b": "pred", "x": 1, "y": 2}
    )
    for classes in (CLASSES, 2):
        assert read_matrices(write("m.txt", HEADED[form].format(**cells)), classes).tolist() == [[[9, 1], [2, 7]]]
    assert ("read transposed" in caplog.text) == transposed


def test_with_no_class_names_the_files_own_align_its_columns_and_are_reported(write, caplog):
    assert read_matrices(write("m.csv", ",b,a\na,1,9\nb,7,2\n"), 2).tolist() == [[[9, 1], [2, 7]]]
    assert "took 'a' for class 1, 'b' for class 2" in caplog.text


def test_classes_named_true_and_false_are_no_headings_and_a_lone_predicted_is_ambiguous(write):
    assert read_matrices(write("m.csv", ",True,False\nTrue,9,1\nFalse,2,7\n"), 2).tolist() == [[[9, 1], [2, 7]]]
    with pytest.raises(InputError, match="may name the rows or the columns"):
        read_matrices(write("m.csv", "predicted,né,bad\nné,9,1\nbad,2,7\n"), CLASSES)


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.name for path in sorted(SHARED.glob("cases/matrices/*"))] or ["none"])
def test_matrices_from_outside_give_their_optimum(shared, tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(shared / "cases" / "matrices" / name, tmp_path / name))
    expected = json.loads((tmp_path / name / "expected.json").read_text())
    assert deepdecs(*expected["command"]).code == 0
    best = (tmp_path / name / "out" / "front.csv").read_text().splitlines()[1].split(",")[0]
    assert float(best) == pytest.approx(expected["value"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3 4\n5 6\n", r"3 rows are not 2\^n blocks"),
        ("1 2\n3 4\n" * 3, r"6 rows are not 2\^n blocks"),
        ("7 2 3\n4 5 6\n7 8 9\n", "3 columns, and the model has 2 classes"),
        ("1 2\n3\n", "line 2: 1 counts"),
        ("0.9 0.1\n0.2 0.8\n", "line 1: '0.9' is not a count"),
        ("5.088 533\n1 2\n", "thousands separator"),
        ("1 -2\n3 4\n", "'-2' is not a count"),
        ("1 2\n3 nan\n", "line 2: 'nan' is not a count"),
        ("5 088;533\n9 713;33 666\n1;2\n3;4\n", "line 1: '5 088' is not a count"),
        ("5'088;1'533\n9'713;33'666\n1;2\n3;4\n", "line 1: '5'088' is not a count"),
        ("1 2\n3 4\nnan 5\nnan 6\n", "line 3: 'nan' is not a count"),
        (",7\n,8\n1,2\n3,4\n", "line 1: '' is not a count"),
        ("1 2\nabout 4\n5 6\n", "line 2: 'about' is not a count"),
        ("né;1 500;30\nbad;40;2 430\nné;10;1\nbad;2;9\n", "line 1: '1 500' is not a count"),
        ("a;1 500;2 030\nb;4 000;2 430\na;10;1\nb;2;9\n", "line 1: '1 500' is not a count"),
        ("né,15\nbad,4\nné,10,1\nbad,2,9\n", "line 1: 'né' lacks a count"),
        ("1 2\n0 0\n", "class bad has no test input"),
        ("bad or né\n1 2\n3 4\n", "line 1: may or may not give the order"),
        ("bad,1,2\nnée,3,4\n", "line 1: the rows are bad, née, not né, bad"),
        ("", "holds no counts"),
        (",0,1\n0,50,3\n1\n", "line 3: 0 counts"),
        pytest.param("1,2\n3," + "4" * 200_000, "line 2: past the limit", id="endless line"),
        (b"\0\0\0\0\x89\x01", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(write, text, message):
    with pytest.raises(InputError, match=f"m.txt: .*{message}"):
        read_matrices(write("m.txt", text), CLASSES)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "m.txt").open("wb") as stream:
        stream.truncate(1 << 30)
    with pytest.raises(InputError, match="past the limit of 16 MiB"):
        read_matrices(tmp_path / "m.txt", 2)


@pytest.mark.parametrize(
    ("matrix", "warns"), [([[90, 5], [2, 9]], False), ([[9, 2], [5, 90]], True), ([[5, 90], [19, 2]], True)]
)
def test_classes_in_the_other_order(caplog, matrix, warns):
    warn_about_class_order("m.txt", np.array([matrix]), [0.85, 0.15])
    assert ("other order" in caplog.text) == warns


def test_the_authors_printed_matrices(shared):
    folder = shared / "data" / "robot"
    printed, plain = (read_matrices(folder / name, 2) for name in ("printed_matrices", "conf_v1_v2.txt"))
    assert sorted(printed[:, ::-1, ::-1].tolist()) == sorted(plain.tolist())
