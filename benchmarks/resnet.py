"""python resnet.py FOLDER: a user's PyTorch program, which shares no code with the project.

It exports a pretrained ResNet-18 to FOLDER/resnet.onnx. As the reference, it also classifies FOLDER/test with timm's
own preprocessing, and writes the counts to FOLDER/pytorch.json.
"""

import json
import sys
from pathlib import Path

import timm
import torch
from torchvision.datasets import ImageFolder

_FIRST_OBJECT = 398  # ImageNet's earlier classes are animals


def main(folder: Path) -> None:
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    torch.onnx.export(model, (torch.zeros(1, 3, 224, 224),), folder / "resnet.onnx")

    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    counts = [[0, 0], [0, 0]]  # true by predicted: animal, object
    with torch.no_grad():
        for image, label in ImageFolder(folder / "test", transform):
            counts[label][int(model(image[None]).argmax() >= _FIRST_OBJECT)] += 1
    (folder / "pytorch.json").write_text(json.dumps(counts), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
