"""python resnet.py FOLDER: a user's PyTorch program, which shares no code with the project.

It gives a pretrained ResNet-18 a new head for the pictures in FOLDER/train, exports it to FOLDER/resnet.onnx with
PyTorch's defaults, and writes its own counts on FOLDER/test to FOLDER/pytorch.json.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from PIL import Image
from safetensors.torch import load_file
from torch import nn

CLASSES = ["good", "faulty"]
MEAN, SPREAD = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])


class Block(nn.Module):
    """Its parts have the names that the published weights use."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)
        narrowing = [nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)]
        self.downsample = nn.Sequential(*narrowing if stride > 1 else [])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.bn2(self.conv2(torch.relu(self.bn1(self.conv1(x))))) + self.downsample(x))


class ResNet18(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(Block(max(width // 2, 64), width), Block(width, width)) for width in (64, 128, 256, 512)
        )
        self.fc = nn.Linear(512, 1000)

    def features(self, x: torch.Tensor) -> torch.Tensor:
        x = nn.functional.max_pool2d(torch.relu(self.bn1(self.conv1(x))), 3, 2, 1)
        return self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.fc(self.features(x))


def scaled(path: Path) -> torch.Tensor:
    """A batch of one picture."""
    pixels = torch.tensor(np.array(Image.open(path).convert("RGB")))
    return ((pixels / 255 - MEAN) / SPREAD).permute(2, 0, 1)[None].contiguous()


@torch.no_grad()
def features_and_labels(model: ResNet18, folder: Path) -> tuple[torch.Tensor, torch.Tensor]:
    files = sorted(folder.glob("*/*.png"))
    labels = [CLASSES.index(file.parent.name) for file in files]
    return torch.cat([model.features(scaled(file)) for file in files]), torch.tensor(labels)


def fitted_head(features: torch.Tensor, labels: torch.Tensor) -> nn.Linear:
    """Logistic regression with a little weight decay."""
    head = nn.Linear(features.shape[1], len(CLASSES))
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        value = nn.functional.cross_entropy(head(features), labels) + 1e-4 * head.weight.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    return head


def main(folder: Path) -> None:
    torch.manual_seed(0)
    model = ResNet18()
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    model.eval()
    model.fc = fitted_head(*features_and_labels(model, folder / "train"))
    torch.onnx.export(model.eval(), (scaled(next(folder.glob("train/*/*.png"))),), folder / "resnet.onnx")
    features, labels = features_and_labels(model, folder / "test")
    scores, predicted = model.fc(features).softmax(1).max(1)
    counts = np.zeros((2, len(CLASSES), len(CLASSES)), dtype=int)  # (confident at 0.9, true, predicted)
    np.add.at(counts, ((scores >= 0.9).long().numpy(), labels.numpy(), predicted.numpy()), 1)
    (folder / "pytorch.json").write_text(json.dumps(counts.tolist()), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
