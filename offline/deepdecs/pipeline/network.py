"""The stage that trains the network, and opening a study's network."""

from pathlib import Path

from deepdecs.files.datasets import Dataset
from deepdecs.networks.reader import read_network
from deepdecs.pipeline.workspace import Files
from deepdecs.study.schema import Study
from deepdecs.study.sections.network import NetworkPlan, Training
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.perception.network import LayerNetwork, Network
from deepdecs_ros.perception.perceiver import Perceiver, Preprocessing

NETWORK = "network.keras"


def train(study: Study, plan: NetworkPlan, training: Training, data: Dataset) -> Files:
    observations = data.inputs()
    shape = observations.shape[1:]
    preprocessing = Preprocessing(plan.scale, plan.offset)
    preprocessing.check(shape)
    inputs = preprocessing.apply(observations, shape)
    trainer = require("deepdecs.train.trainer")
    return {NETWORK: trainer.train_network(training, inputs, data.labels, classes=len(study.classes), seed=study.seed)}


def bare_perceiver(study: Study, plan: NetworkPlan, folder: Path, data: Dataset | None = None) -> Perceiver:
    path = plan.file or folder / NETWORK
    network: Network = (
        LayerNetwork([len(study.classes)], []) if plan.logits else read_network(path, native=plan.engine == "native")
    )
    order = [study.classes.index(name) for name in plan.classes or study.classes]
    try:
        return Perceiver(network, order, Preprocessing(plan.scale, plan.offset, plan.channels_first))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
