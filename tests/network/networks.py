"""Small networks of every kind, and a way to run them."""

from dataclasses import replace

import torch

from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.weights import build_network
from gasfm_cli.training.config import PRESETS

CPU = torch.device("cpu")
SMALL = NetworkConfig(num_layers=2, obs_width=8, view_width=20, point_width=12, global_width=40)
CONFIGS = [
    SMALL,
    replace(SMALL, projective=True),
    replace(COMPACT, num_layers=2),
    replace(SMALL, architecture="dpesfm"),
    replace(PRESETS["shipped-raw"].network, num_layers=2),
]


def network_for(config, fused=True):
    torch.manual_seed(0)
    return build_network(config, fused).eval()


def predict(network, *scenes):
    return [predicted.solution for predicted in TorchPredictor(network, CPU).predict(scenes)]
