import pytest

from deepdecs import InputError
from deepdecs.api.studies import application_of, load_study
from support import CONFIG

STUDY = """classes: [no, on]
matrices: counts/m.txt
model: model.pm
requirements:
  objectives:
    time:
      minimize: R=? [F "done"]
search:
  grid: 1e-3
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_words_stay_words_and_numbers_numbers(write, tmp_path, encoding):
    study = load_study(write("study.yaml", STUDY.replace("\n", "\r\n").encode(encoding)))
    assert (study.classes, study.search.grid) == (["no", "on"], 0.001)
    assert study.matrices.file == tmp_path / "counts" / "m.txt"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "model: other.pm\n", "line 10: the key 'model' is given twice, first on line 3"),
        (STUDY.replace("grid", "gird"), "line 9: .*unknown key 'gird'; did you mean 'grid'"),
        (STUDY.replace("classes", "clases"), "line 1: .*did you mean 'classes'"),
        (STUDY.replace("minimize", "minimse"), "line 7: .*did you mean 'minimise'"),
        (STUDY + "verifiers: [{name: a, treshold: 1}]\n", "did you mean 'thresholds'"),
        (STUDY.replace("1e-3", "0,1"), "line 9: search.grid: .*got '0,1'"),
        (STUDY.replace("1e-3", ".nan"), "line 9: search.grid"),
        (STUDY + "pick: {best: tmie}\n", "line 10: pick: there is no objective 'tmie'"),
        (STUDY.replace("on]", "No]"), "two have the same name"),
        (STUDY + "verifiers: [{name: a, grades: 300}]\n", "past the limit of 256 outcomes"),
        (STUDY + "format: 5\n", "format"),
        (STUDY.replace("  grid", "\tgrid"), "line 9: not valid YAML"),
        (STUDY + "name: &a [*a]\n", "too large or too deeply nested"),
        ("", "a study is a YAML mapping"),
    ],
)
def test_slips_are_named_with_their_line(write, text, message):
    with pytest.raises(InputError, match=f"study.yaml: .*{message}"):
        load_study(write("study.yaml", text))


def test_a_study_may_be_in_a_code_page(write):
    assert load_study(write("study.yaml", (STUDY + "name: Café\n").encode("cp1252"))).name == "Café"


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*/*.yaml")), ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_shipped_studies_load(path):
    assert load_study(path).model.file.is_file()


def test_among_people_an_action_with_no_name_gets_no_share():
    study = load_study(CONFIG / "braking" / "study.yaml")
    runtime = application_of(study).completed(study).runtime
    assert (runtime.share_of("go"), runtime.share_of("stop")) == (1, 0)
    with pytest.raises(InputError, match="the model can choose 'go=2'; name that action"):
        runtime.share_of("go=2")
