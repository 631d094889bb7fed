"""Files that hold a network in a form that cannot be used, and the lines that export each kind."""

import io
import zipfile
from pathlib import Path

from deepdecs_ros.errors import InputError

FROM_KERAS = """Export it from the program that builds it, after `pip install tf2onnx`:
  model(example)  # one batch of inputs, so that the model is built
  model.export("network.onnx", format="onnx")
With Keras 2:
  model.save("saved_model")
  python -m tf2onnx.convert --saved-model saved_model --output network.onnx"""
_FROM_PYTORCH = """Export it from the program that builds it:
  model.eval()
  torch.onnx.export(model, (example,), "network.onnx")  # example: a batch of one input"""
_FROM_SCIKIT_LEARN = """For a scikit-learn model, after `pip install skl2onnx`:
  exported = skl2onnx.to_onnx(model, example.astype("float32"))  # example: a batch of inputs
  open("network.onnx", "wb").write(exported.SerializeToString())"""
_BY_TF2ONNX = """Export it, after `pip install tf2onnx`:
  python -m tf2onnx.convert {option} {source} --output network.onnx"""


def refuse_folder(path: Path) -> None:
    """Raises InputError for a TensorFlow SavedModel, whether the folder or its graph is named."""
    folder = path.parent if path.name == "saved_model.pb" else path
    if (folder / "saved_model.pb").is_file():
        lines = _BY_TF2ONNX.format(option="--saved-model", source="FOLDER")
        raise InputError(f"{path}: is a TensorFlow SavedModel, which cannot be used as it is. {lines}")


def refuse_other_formats(path: Path, content: bytes) -> None:
    """Raises InputError for a file that is known to be neither Keras's nor ONNX."""
    suffix = path.suffix.lower()
    if content[4:8] == b"TFL3":
        lines = _BY_TF2ONNX.format(option="--tflite", source="FILE")
        raise InputError(f"is a TensorFlow Lite model, which cannot be used as it is. {lines}")
    if _is_pytorch_archive(content) or (suffix in (".pt", ".pth", ".pt2") and not content.startswith(b"\x08")):
        raise InputError(f"is a PyTorch file, which needs its program's code and is never opened. {_FROM_PYTORCH}")
    if suffix == ".safetensors":
        raise InputError(f"holds weights but no layers. {_FROM_PYTORCH}")
    if content.startswith(b"\x80") or suffix in (".pkl", ".pickle", ".joblib"):
        raise InputError(f"is a pickle, which can hold code and is never opened. {_FROM_PYTORCH}\n{_FROM_SCIKIT_LEARN}")


def _is_pytorch_archive(content: bytes) -> bool:
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(name.endswith(("data.pkl", "archive_format")) for name in archive.namelist())
