"""Fit the particle network to labelled images: binary cross-entropy, minimized by Adam."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from threeml_ixpe.prepare.particles import kernels
from threeml_ixpe.prepare.particles.kernels import LANES
from threeml_ixpe.prepare.particles.network import (
    KERNEL_SHAPES,
    N_CONVOLUTIONS,
    Network,
    feature_maps,
    pack_taps,
)
from threeml_ixpe.resources import run_split
from threeml_ixpe.typing import Array

BATCH_SIZE = 32
#: A batch's gradient is summed in groups of this size, so that thread counts change no result.
_GROUP_SIZE = 4
_LEARNING_RATE = 3e-3
_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-7
#: Training sees pulse heights in this unit, near one; the first layer absorbs it afterwards.
_PULSE_HEIGHT_UNIT = np.float32(32)


def fit_network(
    images: Array,
    is_particle: Array,
    rows: Array,
    *,
    epochs: int,
    rng: np.random.Generator,
    on_batch: Callable[[int], object],
) -> Network:
    """Train a new network on `images[rows]`. `on_batch` is told each batch's size."""
    weights = [_random_kernel(shape, rng) for shape in KERNEL_SHAPES.values()]
    weights += [np.zeros(shape[-1], np.float32) for shape in KERNEL_SHAPES.values()]
    # The optimizer changes the arrays in place, so this network is always the current one.
    network = Network(tuple(weights[: len(KERNEL_SHAPES)]), tuple(weights[len(KERNEL_SHAPES) :]))
    means = [np.zeros(weight.shape) for weight in weights]
    squares = [np.zeros(weight.shape) for weight in weights]
    n_batches = -(-len(rows) // BATCH_SIZE)
    step = 0
    for _ in range(epochs):
        for batch in np.array_split(rng.permutation(rows), n_batches):
            slope = loss_gradient(network, images[batch] / _PULSE_HEIGHT_UNIT, is_particle[batch])
            # Slowing to a stop keeps the last batches' noise out of the character's calibration.
            rate = _LEARNING_RATE * (1 + np.cos(np.pi * step / (epochs * n_batches))) / 2
            step += 1
            rate *= np.sqrt(1 - _SQUARE_DECAY**step) / (1 - _MEAN_DECAY**step)
            for i, gradient in enumerate(slope.kernels + slope.biases):
                means[i] += (1 - _MEAN_DECAY) * (gradient - means[i])
                squares[i] += (1 - _SQUARE_DECAY) * (gradient**2 - squares[i])
                weights[i] -= rate * means[i] / (np.sqrt(squares[i]) + _EPSILON)
            on_batch(len(batch))
    weights[0] /= _PULSE_HEIGHT_UNIT
    return network


def loss_gradient(network: Network, images: Array, is_particle: Array) -> Network:
    """The derivative of the mean binary cross-entropy by each of the network's weights."""
    features = network.features(images)
    hidden, log_odds = network.dense_layers(features)
    by_log_odds = (expit(log_odds) - is_particle) / len(images)
    by_hidden = np.outer(by_log_odds, network.kernels[-1]) * (hidden > 0)
    by_feature = np.einsum("no,io->ni", by_hidden, network.kernels[-2])
    by_kernel, by_bias = _convolution_gradients(network, images, by_feature)
    by_kernel += [np.einsum("ni,no->io", features, by_hidden), (by_log_odds @ hidden)[:, None]]
    by_bias += [by_hidden.sum(axis=0), by_log_odds.sum(keepdims=True)]
    return Network(tuple(by_kernel), tuple(by_bias))


def _convolution_gradients(
    network: Network, images: Array, by_feature: Array
) -> tuple[list[Array], list[Array]]:
    images = np.ascontiguousarray(images, dtype=np.float32)
    by_feature = np.ascontiguousarray(by_feature)
    convolutions = network.kernels[:N_CONVOLUTIONS]
    taps, biases = network.packed()
    reverse_taps = tuple(pack_taps(k[::-1, ::-1].swapaxes(2, 3)) for k in convolutions)
    n_groups = -(-len(images) // _GROUP_SIZE)
    sizes = [(kernel.shape[2], max(kernel.shape[3], LANES)) for kernel in convolutions]
    tap_sums = [np.zeros((n_groups, n_in, 3, 3 * n_out), np.float32) for n_in, n_out in sizes]
    bias_sums = [np.zeros((n_groups, n_out), np.float32) for _, n_out in sizes]

    def add_groups(start: int, stop: int) -> None:
        maps, slopes = feature_maps(), feature_maps()
        for group in range(start, stop):
            own = slice(group * _GROUP_SIZE, (group + 1) * _GROUP_SIZE)
            sums = tuple(s[group] for s in tap_sums), tuple(s[group] for s in bias_sums)
            kernels.add_gradients(
                images[own], by_feature[own], taps, biases, reverse_taps, maps, slopes, *sums
            )

    run_split(add_groups, n_groups)
    by_kernel, by_bias = [], []
    for kernel, tap_sum, bias_sum in zip(convolutions, tap_sums, bias_sums, strict=True):
        n_in, n_out = kernel.shape[2:]
        mirrored = tap_sum.sum(axis=0).reshape(n_in, 3, 3, -1)[..., :n_out]
        by_kernel.append(mirrored.transpose(1, 2, 0, 3)[::-1, ::-1])
        by_bias.append(bias_sum.sum(axis=0)[:n_out])
    return by_kernel, by_bias


def _random_kernel(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """He's initialization, which keeps the signal's size from one ReLU layer to the next."""
    return rng.normal(0, np.sqrt(2 / np.prod(shape[:-1])), shape).astype(np.float32)
