"""The particle network (Dinsmore & Romani 2025, section 2.3): its weights and its output."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numba import njit
from scipy.special import expit

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.calibration_pack import NETWORK_FILE, pack_file
from threeml_ixpe.prepare.particles import kernels
from threeml_ixpe.prepare.particles.kernels import BLOCK, LANES, Arrays
from threeml_ixpe.resources import run_split
from threeml_ixpe.typing import Array, PathLike

IMAGE_SHAPE = (41, 36)

#: The layers that have weights, under their Keras names.
KERNEL_SHAPES = {
    "conv2d": (3, 3, 1, 8),
    "conv2d_1": (3, 3, 8, 16),
    "conv2d_2": (3, 3, 16, 32),
    "conv2d_3": (3, 3, 32, 64),
    "dense": (64, 64),
    "dense_1": (64, 1),
}
N_CONVOLUTIONS = 4
N_FEATURES = 64

_FULL = (IMAGE_SHAPE[0] + 2, IMAGE_SHAPE[1] + 2)
_POOLED = (IMAGE_SHAPE[0] // 2 + 2, IMAGE_SHAPE[1] // 2 + 2)
#: The feature maps: the image, two convolutions, the pooling, and two more convolutions.
_MAP_SHAPES = (
    (*_FULL, 1),
    (*_FULL, LANES),
    (*_FULL, 16),
    (*_POOLED, 16),
    (*_POOLED, 32),
    (*_POOLED, 64),
)
#: Which of those maps each convolution writes.
_LAYER_OUTPUTS = (1, 2, 4, 5)


@dataclass(frozen=True)
class Tracks:
    """Tracks of any sizes, laid end to end.

    Attributes
    ----------
    pixels : int32 array
        The pulse heights of the first track, row by row, then those of the second, and so on.
    shapes : integer array, shape (n, 2)
        Each track's number of rows and of columns, both at least 1.
    """

    pixels: Array
    shapes: Array

    def __len__(self) -> int:
        return len(self.shapes)

    def images(self) -> Array:
        """The network's input: float32, shape (n, 41, 36)."""
        shapes = np.ascontiguousarray(self.shapes, dtype=np.int64).reshape(-1, 2)
        # The compiled code checks no bounds.
        if (shapes < 1).any() or shapes.prod(axis=1).sum() != len(self.pixels):
            raise ValueError("The tracks' shapes do not add up to their number of pixels.")
        images = np.zeros((len(shapes), *IMAGE_SHAPE), dtype=np.float32)
        _prepare(np.ascontiguousarray(self.pixels, dtype=np.int32), shapes, images)
        return images


@njit(cache=True, nogil=True)
def _prepare(pixels: Array, shapes: Array, images: Array) -> None:
    height, width = IMAGE_SHAPE
    start = 0
    for index in range(len(shapes)):
        n_rows, n_columns = shapes[index, 0], shapes[index, 1]
        track = pixels[start : start + n_rows * n_columns]
        start += len(track)
        pedestal = _lower_quartile(track)

        # `top` and `left` place the track's first pixel in the image; negative values crop.
        # The two odd rules for rows are those the network was trained with.
        padded_rows = n_rows + 2 if n_rows % 4 == 0 else n_rows
        if padded_rows > height:
            top = -((padded_rows - height) // 2 | 1)
        else:
            top = (height - padded_rows) // 2
        left = -((n_columns - width) // 2) if n_columns > width else (width - n_columns) // 2

        first, last = max(0, -left), min(n_columns, width - left)
        for row in range(max(0, -top), min(n_rows, height - top)):
            source = track[row * n_columns + first : row * n_columns + last]
            target = images[index, row + top, first + left : last + left]
            for column in range(len(source)):
                target[column] = max(source[column] - pedestal, 0.0)


@njit(cache=True, nogil=True)
def _lower_quartile(values: Array) -> float:
    """`numpy.percentile(values, 25)`, by bisection: counting vectorizes, and sorting does not."""
    rank, quarters = divmod(len(values) - 1, 4)
    smallest = largest = values[0]
    for i in range(len(values)):
        smallest, largest = min(smallest, values[i]), max(largest, values[i])
    low, high = np.int64(smallest), np.int64(largest)
    while low < high:
        middle = (low + high) // 2
        if _count_up_to(values, np.int32(middle)) > rank:
            high = middle
        else:
            low = middle + 1
    if quarters == 0 or _count_up_to(values, np.int32(low)) > rank + 1:
        return float(low)
    following = largest
    for i in range(len(values)):
        following = min(following, values[i] if values[i] > low else largest)
    return float(low + (following - low) * quarters / 4)


@njit(cache=True, nogil=True)
def _count_up_to(values: Array, limit: np.int32) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] <= limit
    return count


@dataclass(frozen=True)
class Network:
    """The kernels and biases of the layers in `KERNEL_SHAPES`, laid out as Keras does."""

    kernels: Arrays
    biases: Arrays

    @classmethod
    def load(cls, path: PathLike | None = None) -> "Network":
        """Read a Keras HDF5 file or one written by `save`; by default the published network."""
        import h5py

        file = pack_file(NETWORK_FILE) if path is None else Path(path).expanduser()
        advice = "Give a file written by train_particle_network, or none for the published network."
        try:
            with h5py.File(file) as store:
                layers = [store[f"model_weights/{name}/{name}"] for name in KERNEL_SHAPES]
                network = cls(
                    tuple(np.asarray(layer["kernel"], dtype=np.float32) for layer in layers),
                    tuple(np.asarray(layer["bias"], dtype=np.float32) for layer in layers),
                )
        except (OSError, KeyError) as error:
            cause = "it is not this network's HDF5 file" if file.exists() else "it does not exist"
            raise IXPEError(f"Cannot read weights from {file}: {cause}. {advice}") from error
        found = zip(KERNEL_SHAPES.items(), network.kernels, network.biases, strict=True)
        for (name, shape), kernel, bias in found:
            if kernel.shape != shape or bias.shape != shape[-1:]:
                raise IXPEError(f"Layer {name} in {file} is not of shape {shape}. {advice}")
            if not (np.isfinite(kernel).all() and np.isfinite(bias).all()):
                raise IXPEError(f"Layer {name} in {file} has weights that are not finite. {advice}")
        return network

    def save(self, path: Path) -> None:
        """Write the weights under the names that the published file uses."""
        import h5py

        with h5py.File(path, "w") as store:
            for name, kernel, bias in zip(KERNEL_SHAPES, self.kernels, self.biases, strict=True):
                store[f"model_weights/{name}/{name}/kernel"] = kernel
                store[f"model_weights/{name}/{name}/bias"] = bias

    def character(self, images: Array) -> Array:
        """The particle character, 0 to 1, of prepared images of shape (n, 41, 36)."""
        return np.asarray(expit(self.dense_layers(self.features(images))[1]), dtype=np.float32)

    def features(self, images: Array) -> Array:
        """The last convolution's mean over each image, shape (n, 64)."""
        if images.shape[1:] != IMAGE_SHAPE:
            raise ValueError(f"Images must be {IMAGE_SHAPE}, not {images.shape[1:]}.")
        images = np.ascontiguousarray(images, dtype=np.float32)
        taps, biases = self.packed()
        features = np.empty((len(images), N_FEATURES))

        def fill(start: int, stop: int) -> None:
            maps = feature_maps()
            kernels.average_features(images[start:stop], taps, biases, maps, features[start:stop])

        run_split(fill, len(images))
        return features

    def dense_layers(self, features: Array) -> tuple[Array, Array]:
        """The hidden layer (n, 64) and the log odds of being a particle (n,)."""
        # Not matmul: BLAS would leave its own threads spinning against ours.
        hidden = np.einsum("ni,io->no", features, self.kernels[-2].astype(float))
        hidden = np.maximum(hidden + self.biases[-2], 0)
        return hidden, np.einsum("ni,i->n", hidden, self.kernels[-1][:, 0]) + self.biases[-1]

    def packed(self) -> tuple[Arrays, Arrays]:
        """The convolutions' taps and biases, as `kernels` takes them."""
        biases = []
        for bias, output in zip(self.biases, _LAYER_OUTPUTS, strict=False):
            row = np.zeros(_MAP_SHAPES[output][1:], dtype=np.float32)
            row[:, : len(bias)] = bias
            biases.append(row.ravel())
        return tuple(pack_taps(kernel) for kernel in self.kernels[:N_CONVOLUTIONS]), tuple(biases)


def pack_taps(kernel: Array) -> Array:
    """Rearrange a (3, 3, inputs, outputs) kernel to (blocks, inputs, 3, BLOCK)."""
    n_inputs, n_outputs = kernel.shape[2:]
    # Spreading an input over its outputs mirrors the kernel that gathers an output's inputs.
    wide = np.zeros((n_inputs, 3, 3, max(n_outputs, LANES)), dtype=np.float32)
    wide[..., :n_outputs] = kernel[::-1, ::-1].transpose(2, 0, 1, 3)
    blocks = wide.reshape(n_inputs, 3, -1, BLOCK).transpose(2, 0, 1, 3)
    taps = _aligned_zeros(blocks.shape)
    taps[:] = blocks
    return taps


def feature_maps() -> Arrays:
    """One thread's work space: a zeroed array for each feature map."""
    return tuple(_aligned_zeros(shape) for shape in _MAP_SHAPES)


def _aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + LANES, dtype=np.float32)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(shape)
