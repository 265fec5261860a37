"""The preparation and the network in plain NumPy and float64, step by step as they are defined."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from threeml_ixpe.prepare.particles.network import KERNEL_SHAPES, Network, Tracks


def prepare(track):
    image = np.clip(track - np.percentile(track.astype(float), 25), 0, None)
    if len(image) % 4 == 0:
        image = np.vstack([image, np.zeros((2, image.shape[1]))])
    if len(image) > 41:
        first = (len(image) - 41) // 2
        first += first % 2 == 0
        image = image[first : first + 41]
    if image.shape[1] > 36:
        first = (image.shape[1] - 36) // 2
        image = image[:, first : first + 36]
    spare = 41 - image.shape[0], 36 - image.shape[1]
    return np.pad(image, [(n // 2, n - n // 2) for n in spare])


def log_odds(network, images):
    maps = np.asarray(images, float)[..., None]
    for layer in range(4):
        windows = sliding_window_view(
            np.pad(maps, [(0, 0), (1, 1), (1, 1), (0, 0)]), (3, 3), (1, 2)
        )
        maps = np.tensordot(windows, network.kernels[layer], [(4, 5, 3), (0, 1, 2)])
        maps = np.maximum(maps + network.biases[layer], 0)
        if layer == 1:
            maps = maps[:, :40].reshape(-1, 20, 2, 18, 2, 16).max(axis=(2, 4))
    hidden = np.maximum(maps.mean(axis=(1, 2)) @ network.kernels[4] + network.biases[4], 0)
    return (hidden @ network.kernels[5] + network.biases[5])[:, 0]


def character(network, tracks):
    return 1 / (1 + np.exp(-log_odds(network, [prepare(track) for track in tracks])))


def random_network(rng):
    """Weights under which every track has a character of its own, away from 0 and 1."""
    shapes = list(KERNEL_SHAPES.values())
    kernels = [rng.normal(0, np.sqrt(2 / np.prod(shape[:-1])), shape) for shape in shapes]
    kernels[0] /= 20
    biases = [rng.normal(0, 0.1, shape[-1]) for shape in shapes]
    return Network(*(tuple(a.astype(np.float32) for a in group) for group in (kernels, biases)))


def packed(tracks):
    pixels = np.concatenate([track.ravel() for track in tracks])
    return Tracks(pixels, np.array([track.shape for track in tracks]))
