from deepdecs.mobile.prediction import shortness_notes
from deepdecs_ros.bundle.contents import Prediction


def predicted(value, high):
    return Prediction("", value, 0.0, high, 0.1)


def test_twice_the_allowed_error_takes_four_times_the_recording():
    (note,) = shortness_notes({"hard": predicted(0.01, 0.04), "extra_time": predicted(0.1, 0.12)}, "hall.csv", 600)
    assert note.startswith("hall.csv (10 min) is too short to claim hard contacts")
    assert note.endswith("About 30 min more would do")


def test_a_prediction_of_zero_supports_no_claim():
    assert "upper end alone" in shortness_notes({"contact": predicted(0.0, 0.001)}, "hall.csv", 600)[0]
