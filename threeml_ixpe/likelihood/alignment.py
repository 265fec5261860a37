"""How far each detector's image lies from where the model puts it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from threeml_ixpe.arrays import Array
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.image_kernels import pixel_of_events
from threeml_ixpe.likelihood.likelihood import Likelihood

_SEARCH_PIXELS = 25
_SAMPLE = 200_000
# The best of a few hundred places gains less than this by chance.
_CLEAR_GAIN = 15.0
_CORE_ARCSEC = 3.0


@dataclass(frozen=True)
class Misalignment:
    """The image's shift from the model in arcsec, and what following it gains in ln L."""

    east: float
    north: float
    gain: float


def _mixed(images: Array, counts: Array, weights: Array) -> Array:
    """The best sum of the images, since a model's start fluxes say little."""
    lit = counts > 0
    totals = np.maximum(np.tensordot(images, weights, 2), 1e-300)
    shares = images[:, lit] / totals[:, None]
    amounts = np.full(len(images), counts.sum() / len(images))
    for _ in range(25):
        amounts *= shares @ (counts[lit] / (amounts @ shares))
    return np.tensordot(np.maximum(amounts, 1e-3 * counts.sum()) / totals, images, 1)


def _correlated(values: Array, model: Array) -> Array:
    """Sum of values times the model moved by each whole number of pixels in the search box."""
    padded = np.pad(model, _SEARCH_PIXELS, mode="edge")
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape]
    sums = fft.irfft2(fft.rfft2(padded, shape) * fft.rfft2(values, shape).conj(), shape)
    return sums[2 * _SEARCH_PIXELS :: -1, 2 * _SEARCH_PIXELS :: -1]


def _vertex(values: Array) -> float:
    if len(values) < 3 or not values[0] - 2 * values[1] + values[2] < 0:
        return 0.0
    return float(0.5 * (values[0] - values[2]) / (values[0] - 2 * values[1] + values[2]))


def misalignment(likelihood: Likelihood, index: int, offset: tuple[float, float]) -> Misalignment:
    """Compare the image of the detector at `index` with the model moved by `offset`."""
    dataset = likelihood.dataset
    grid, rows, events = dataset.grid, dataset.selected.rows_of(index), dataset.selected.events
    rows = slice(rows.start, rows.stop, (rows.stop - rows.start) // _SAMPLE + 1)
    pixels = pixel_of_events(
        events.east[rows].copy(), events.north[rows].copy(), grid.origin, grid.shape[1]
    )
    if not len(pixels):
        return Misalignment(0.0, 0.0, 0.0)
    counts = np.bincount(pixels, minlength=grid.coverage.size).reshape(grid.shape).astype(float)
    optics = (likelihood.optics[index][0], *offset)
    images = [np.ones(grid.shape)] + [
        np.maximum(weights.plain_image(len(weights.rows) // 3, index, optics), 0)
        for weights in likelihood.source_weights
    ]
    model = _mixed(np.array(images), counts, grid.weights[index])
    total = np.maximum(_correlated(grid.weights[index], model), 1e-300)
    surface = _correlated(counts, np.log(model)) - counts.sum() * np.log(total)
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    north = row - _SEARCH_PIXELS + _vertex(surface[max(row - 1, 0) : row + 2, column])
    east = column - _SEARCH_PIXELS + _vertex(surface[row, max(column - 1, 0) : column + 2])
    gain = surface.max() - surface[_SEARCH_PIXELS, _SEARCH_PIXELS]
    return Misalignment(float(east * PIXEL_ARCSEC), float(north * PIXEL_ARCSEC), float(gain))


def estimate_offsets(likelihood: Likelihood) -> dict[int, tuple[float, float]]:
    """Each DU's offset toward east and north, in arcsec, that best lays the model on its image."""
    likelihood.update()
    offsets = {}
    for index, detector in enumerate(likelihood.dataset.selected.observation.detectors):
        east, north = likelihood.optics[index][1:]
        for _ in range(4):
            shift = misalignment(likelihood, index, (east, north))
            east, north = east + shift.east, north + shift.north
        # A source that is really there makes the model much worse when moved far off.
        if misalignment(likelihood, index, (east + 40, north + 40)).gain < _CLEAR_GAIN / 2:
            raise IXPEError(
                f"{detector.origin} shows no source clearly enough to align on, within "
                f"{_SEARCH_PIXELS * PIXEL_ARCSEC:.0f} arcsec of the model. Check the model's "
                "position, or leave the offsets fixed."
            )
        offsets[detector.number] = (east, north)
    return offsets


def check_alignment(likelihood: Likelihood) -> None:
    """Warn when the data's peak is clearly not where the model puts it."""
    telescopes = likelihood.dataset.telescopes
    shifts = {
        t.number: misalignment(likelihood, i, likelihood.optics[i][1:])
        for i, t in enumerate(telescopes)
    }
    clear = [
        f"DU{number} by {shift.east:+.1f} east, {shift.north:+.1f} north"
        for number, shift in shifts.items()
        if shift.gain > _CLEAR_GAIN and np.hypot(shift.east, shift.north) > _CORE_ARCSEC
    ]
    if clear:
        warn(
            f"The image is not where the model puts it: {'; '.join(clear)} (arcsec). That biases "
            "fluxes and can bias polarization. Call estimate_pointing_offsets() on the plugin, or "
            "correct the source's position."
        )
