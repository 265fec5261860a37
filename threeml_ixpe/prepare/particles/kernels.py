"""The particle network's convolutions, forward and backward, in numba.

Half or more of every layer's inputs are zero, so a convolution visits only the others, and adds
each one's share to the 3 x 3 outputs around it. Feature maps are float32 arrays of shape
(rows + 2, columns + 2, channels), whose border catches what falls off the edge.

These functions share a file because numba's cache does not see changes in other files.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic as _typed_intrinsic

from threeml_ixpe.typing import Array

#: Feature maps have a multiple of this many channels; spare ones hold zeros.
LANES = 16
#: Outputs summed at once in each of three rows: nine 512-bit registers in all.
BLOCK = 3 * LANES

Arrays = tuple[Array, ...]


_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_MAP = types.float32[:, :, ::1]
_INDEX = types.int64
# Callers leave out an intrinsic's first argument, which numba's annotations do not say.
intrinsic: Any = _typed_intrinsic


def _vector_at(builder: Any, floats: Any, start: Any, k: int = 0) -> Any:
    """The address of the k-th vector after element `start` of a flattened array."""
    address = builder.gep(floats.data, [builder.add(start, start.type(k * LANES))])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def _nonzero_bits(_: Any, inputs: Any, start: Any) -> Any:
    """An integer whose bit i says whether `inputs.flat[start + i]` is not zero, for i < LANES."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        inputs = context.make_array(_MAP)(context, builder, arguments[0])
        values = builder.load(_vector_at(builder, inputs, arguments[1]), align=4)
        nonzero = builder.fcmp_unordered("!=", values, ir.Constant(_VECTOR, None))
        return builder.zext(builder.bitcast(nonzero, ir.IntType(LANES)), ir.IntType(64))

    return _INDEX(_MAP, _INDEX), generate


@intrinsic
def _spread(
    _: Any, inputs: Any, pixel: Any, bits: Any, taps: Any, out: Any, at: Any, stride: Any
) -> Any:
    """Add one input pixel's share to a block of outputs. With flattened maps, it does just this::

        for channel in set_bits(bits):
            for row in range(3):
                out[at + row * stride :][:BLOCK] += inputs[pixel + channel] * taps[channel, row]

    Numba would keep those sums in memory. As LLVM vectors they stay in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        inputs, taps, out = (
            context.make_array(_MAP)(context, builder, arguments[i]) for i in (0, 3, 4)
        )
        pixel, bits, at, stride = (arguments[i] for i in (1, 2, 5, 6))
        integer, zeros = at.type, ir.Constant(_VECTOR, None)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        rows = [builder.add(at, builder.mul(stride, integer(row))) for row in range(3)]
        places = [_vector_at(builder, out, row, k) for row in rows for k in range(BLOCK // LANES)]
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in places]
        remaining = cgutils.alloca_once_value(builder, bits)

        with cgutils.for_range(builder, builder.ctpop(bits)):
            bits = builder.load(remaining)
            builder.store(builder.and_(bits, builder.sub(bits, integer(1))), remaining)
            channel = builder.cttz(bits, cgutils.true_bit)
            value = builder.load(builder.gep(inputs.data, [builder.add(pixel, channel)]))
            value = builder.insert_element(zeros, value, integer(0))
            value = builder.shuffle_vector(value, value, first_lane)
            start = builder.mul(channel, integer(3 * BLOCK))
            for k, total in enumerate(sums):
                tap = builder.load(_vector_at(builder, taps, start, k), align=4)
                term = builder.fmul(value, tap, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for place, total in zip(places, sums, strict=True):
            updated = builder.fadd(builder.load(place, align=4), builder.load(total))
            builder.store(updated, place, align=4)

    return types.void(_MAP, _INDEX, _INDEX, _MAP, _MAP, _INDEX, _INDEX), generate


@njit(cache=True, nogil=True)
def _convolve(inputs: Array, taps: Array, out: Array) -> None:
    """Add the convolution of `inputs` to `out`. `taps` is (blocks, input channels, 3, BLOCK)."""
    n_columns, depth = inputs.shape[1] - 2, inputs.shape[2]
    n_channels = taps.shape[1]
    real_channels = (1 << n_channels) - 1 if n_channels < 64 else -1
    stride = out.shape[1] * out.shape[2]
    nonzero = np.empty(n_columns, np.int64)
    for row in range(inputs.shape[0] - 2):
        first = ((row + 1) * inputs.shape[1] + 1) * depth
        for column in range(n_columns):
            bits = 0
            for lane in range(0, n_channels, LANES):
                bits |= _nonzero_bits(inputs, first + column * depth + lane) << lane
            nonzero[column] = bits & real_channels
        # One block's taps fit the fastest cache; a whole layer's do not.
        for block in range(len(taps)):
            block_taps = taps[block]
            for column in range(n_columns):
                bits = nonzero[column]
                if bits != 0:
                    at = row * stride + column * out.shape[2] + block * BLOCK
                    _spread(inputs, first + column * depth, bits, block_taps, out, at, stride)


@njit(cache=True, nogil=True)
def _layer(inputs: Array, taps: Array, bias: Array, out: Array) -> None:
    """A convolution and its ReLU. `bias` is repeated to fill one row of `out`."""
    rows = out.reshape(len(out), len(bias))
    for row in range(len(rows)):
        for i in range(len(bias)):
            rows[row, i] = bias[i]
    _convolve(inputs, taps, out)
    flat = out.reshape(out.size)
    for i in range(len(flat)):
        flat[i] = max(flat[i], np.float32(0))


@njit(cache=True, nogil=True)
def _forward(image: Array, taps: Arrays, biases: Arrays, maps: Arrays) -> None:
    framed, first, second, pooled, third, fourth = maps
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            framed[row + 1, column + 1, 0] = image[row, column]
    _layer(framed, taps[0], biases[0], first)
    _layer(first, taps[1], biases[1], second)
    for row in range(pooled.shape[0] - 2):
        for column in range(pooled.shape[1] - 2):
            y, x = 2 * row + 1, 2 * column + 1
            for c in range(LANES):
                upper = max(second[y, x, c], second[y, x + 1, c])
                lower = max(second[y + 1, x, c], second[y + 1, x + 1, c])
                pooled[row + 1, column + 1, c] = max(upper, lower)
    _layer(pooled, taps[2], biases[2], third)
    _layer(third, taps[3], biases[3], fourth)


@njit(cache=True, nogil=True)
def average_features(
    images: Array, taps: Arrays, biases: Arrays, maps: Arrays, features: Array
) -> None:
    """Fill `features` (n, 64) with the last convolution's mean over each of `images`."""
    fourth = maps[-1]
    n_rows, n_columns = fourth.shape[0] - 2, fourth.shape[1] - 2
    for index in range(len(images)):
        _forward(images[index], taps, biases, maps)
        total = np.zeros(n_columns * fourth.shape[2], np.float32)
        for row in range(n_rows):
            inside = fourth[row + 1].reshape(-1)[fourth.shape[2] :]
            for i in range(len(total)):
                total[i] += inside[i]
        for c in range(fourth.shape[2]):
            mean = 0.0
            for column in range(n_columns):
                mean += total[column * fourth.shape[2] + c]
            features[index, c] = mean / (n_rows * n_columns)


@njit(cache=True, nogil=True)
def add_gradients(
    images: Array,
    feature_slopes: Array,
    taps: Arrays,
    biases: Arrays,
    reverse_taps: Arrays,
    maps: Arrays,
    slopes: Arrays,
    by_tap: Arrays,
    by_bias: Arrays,
) -> None:
    """Backpropagate `feature_slopes`, the loss's derivatives by `average_features`.

    `slopes` is work space shaped as `maps`. Each convolution's gradient is added to `by_tap`
    (input channels, 3, 3 x output channels) and `by_bias` (output channels).
    """
    second, pooled, fourth = maps[2], maps[3], maps[5]
    n_pixels = (fourth.shape[0] - 2) * (fourth.shape[1] - 2)
    for index in range(len(images)):
        _forward(images[index], taps, biases, maps)
        for slope in slopes:
            slope.fill(0)
        for row in range(fourth.shape[0]):
            for column in range(fourth.shape[1]):
                for c in range(fourth.shape[2]):
                    slopes[5][row, column, c] = feature_slopes[index, c] / n_pixels
        for layer in range(3, -1, -1):
            output = layer + 2 if layer >= 2 else layer + 1
            _back_through_relu(maps[output], slopes[output], by_bias[layer])
            _add_tap_gradient(maps[output - 1], slopes[output], by_tap[layer])
            if layer > 0:
                _convolve(slopes[output], reverse_taps[layer], slopes[output - 1])
            if layer == 2:
                _back_through_pooling(second, pooled, slopes[3], slopes[2])


@njit(cache=True, nogil=True)
def _back_through_relu(out: Array, slope: Array, by_bias: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            inside = 0 < row < out.shape[0] - 1 and 0 < column < out.shape[1] - 1
            for c in range(out.shape[2]):
                slope[row, column, c] *= np.float32(inside & (out[row, column, c] > 0))
                by_bias[c] += slope[row, column, c]


@njit(cache=True, nogil=True)
def _add_tap_gradient(inputs: Array, slope: Array, by_tap: Array) -> None:
    rows = slope.reshape(len(slope), -1)
    for row in range(inputs.shape[0] - 2):
        for column in range(inputs.shape[1] - 2):
            start = np.uint64(column * slope.shape[2])
            for channel in range(len(by_tap)):
                value = inputs[row + 1, column + 1, channel]
                if value != 0:
                    for step in range(3):
                        for i in range(np.uint64(by_tap.shape[2])):
                            by_tap[channel, step, i] += value * rows[row + step, start + i]


@njit(cache=True, nogil=True)
def _back_through_pooling(inputs: Array, pooled: Array, slope: Array, input_slope: Array) -> None:
    for row in range(1, pooled.shape[0] - 1):
        for column in range(1, pooled.shape[1] - 1):
            for c in range(pooled.shape[2]):
                for corner in range(4):
                    y, x = 2 * row - 1 + corner // 2, 2 * column - 1 + corner % 2
                    if inputs[y, x, c] == pooled[row, column, c]:
                        input_slope[y, x, c] = slope[row, column, c]
                        break
