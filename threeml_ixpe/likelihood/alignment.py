"""How far each detector's image lies from where the model puts it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from threeml_ixpe.arrays import Array
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.image_kernels import pixel_of_events
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sky_grid import SkyGrid

_SEARCH_PIXELS = 25
_SAMPLE = 200_000
# The best of a few hundred places gains less than this by chance.
_CLEAR_GAIN = 15.0
_CORE_ARCSEC = 3.0
# In a smaller region a shift cannot be told from a change of flux and background.
_LEAST_AREA_ARCSEC2 = np.pi * 18.0**2
# A cubic B-spline's integrals over the pixels that it touches.
_PIXEL_MEAN = np.outer([1, 76, 230, 76, 1], [1, 76, 230, 76, 1]) / 384**2


@dataclass(frozen=True)
class Misalignment:
    """The image's shift from the model in arcsec, and what following it gains in ln L."""

    east: float
    north: float
    gain: float


def _model_images(likelihood: Likelihood, index: int, offset: tuple[float, float]) -> Array:
    """A flat image and each source's, on the grid widened by the search box."""
    grid, telescope = likelihood.dataset.grid, likelihood.dataset.telescopes[index]
    shape = np.add(grid.shape, 2 * _SEARCH_PIXELS)
    corner = grid.first_column - _SEARCH_PIXELS, grid.first_row - _SEARCH_PIXELS
    wide = SkyGrid(*corner, np.zeros(shape), np.zeros(0))
    blur = likelihood.optics[index][0]
    if not telescope.psf.includes_reconstruction:
        blur = np.hypot(blur, np.sqrt(2 * telescope.series_coefficients(range(75, 76))[0, 0]))
    images = [np.ones(shape)]
    for weights in likelihood.source_weights:
        splines = weights.image(len(weights.rows) // 3, index, (blur, *offset), wide)
        images.append(np.maximum(ndimage.convolve(splines, _PIXEL_MEAN)[4:-4, 4:-4], 0))
    return np.array(images)


def _mixed(images: Array, counts: Array, weights: Array) -> Array:
    """The best sum of the images, since a model's start fluxes say little."""
    inner, lit = (
        images[:, _SEARCH_PIXELS:-_SEARCH_PIXELS, _SEARCH_PIXELS:-_SEARCH_PIXELS],
        counts > 0,
    )
    totals = np.maximum(np.tensordot(inner, weights, 2), 1e-300)
    shares, seen = inner[:, lit] / totals[:, None], counts[lit]
    amounts = np.full(len(images), counts.sum() / len(images))
    for _ in range(200):
        before, amounts = amounts, amounts * (shares @ (seen / (amounts @ shares)))
        if np.abs(amounts - before).max() < 1e-5 * counts.sum():
            break
    return np.tensordot(np.maximum(amounts, 1e-3 * counts.sum()) / totals, images, 1)


def _correlated(values: Array, model: Array) -> Array:
    """Sum of values times the model moved by each whole number of pixels in the search box."""
    shape = [fft.next_fast_len(n, real=True) for n in model.shape]
    sums = fft.irfft2(fft.rfft2(model, shape) * fft.rfft2(values, shape).conj(), shape)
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
    model = _mixed(_model_images(likelihood, index, offset), counts, grid.weights[index])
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
    if likelihood.dataset.grid.coverage.sum() < _LEAST_AREA_ARCSEC2:
        return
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
