"""The dither, and the exposure and vignetting that are averaged over it."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from threeml_ixpe.instrument.response import Response
from threeml_ixpe.typing import Array

NOMINAL_DITHER_ARCSEC = 96.0
# Of the slow envelope, and of the swings along x and y, as in ixpeobssim.
_PERIODS_S = (907.0, 101.0, 449.0)
OFF_AXIS_STEP_ARCSEC = 4.0
OFF_AXIS_ARCSEC = np.arange(0.0, 641.0, OFF_AXIS_STEP_ARCSEC)
# The fiducial area, 13.2 x 13.6 mm, at a focal length of 4 m.
DETECTOR_HALF_SIDES_ARCSEC = (340.0, 350.0)

# The ratio of HEASARC's table to ixpeobssim's, with a row for each energy. Beyond these angles and
# energies the nearest value is used.
_ANGLES_ARCSEC = (0.0, 60.0, 120.0, 180.0)
_ENERGIES_KEV = (7.2, 8.0)
_RATIOS = ((1.0, 0.985, 0.979, 0.963), (1.0, 0.989, 0.996, 0.985))
# The attitude files put an on-axis source 1.2 arcmin off on average, and the dither alone 1.05.
_POINTING_SCATTER_ARCSEC = 27.0


@lru_cache(maxsize=1)
def _unit_pattern() -> tuple[Array, Array, Array]:
    """x and y of points on the dither's Lissajous figure (amplitude 1), and an azimuth for each."""
    slow, along_x, along_y, azimuth = 2 * np.pi * qmc.Sobol(4, seed=0).random_base2(11).T
    return np.cos(slow) * np.cos(along_x), np.sin(slow) * np.sin(along_y), azimuth


def dither_track(times: Array, rng: np.random.Generator) -> Array:
    """x and y (amplitude 1) of a dither with random phases, and periods near the nominal ones."""
    periods = np.array(_PERIODS_S) * rng.uniform(0.9, 1.1, 3)
    slow, along_x, along_y = 2 * np.pi * (times / periods[:, None] + rng.random((3, 1)))
    return np.array([np.cos(slow) * np.cos(along_x), np.sin(slow) * np.sin(along_y)])


@lru_cache(maxsize=4)
def dither_average(
    dither_arcsec: float, scatter_arcsec: float, angles_arcsec: tuple[float, ...]
) -> Array:
    """Weights that average a table at `angles_arcsec` over the dither.

    There is a row for each mean off-axis angle in `OFF_AXIS_ARCSEC`, and it sums to 1.
    `scatter_arcsec` is the sigma of a Gaussian wander of the pointing on top of the dither.
    """
    x, y, azimuth = _unit_pattern()
    wander = scatter_arcsec * ndtri(qmc.Sobol(6, seed=0).random_base2(11).T[4:])
    east = OFF_AXIS_ARCSEC[:, None] * np.cos(azimuth) - dither_arcsec * x - wander[0]
    north = OFF_AXIS_ARCSEC[:, None] * np.sin(azimuth) - dither_arcsec * y - wander[1]
    n_angles = len(angles_arcsec)
    position = np.interp(np.hypot(east, north), angles_arcsec, np.arange(n_angles))
    lower = np.minimum(position.astype(int), n_angles - 2)
    cell = (lower + n_angles * np.arange(len(lower))[:, None]).ravel()
    upper_share, size = (position - lower).ravel(), n_angles * len(lower)
    weights = np.bincount(cell, 1 - upper_share, size) + np.bincount(cell + 1, upper_share, size)
    return weights.reshape(-1, n_angles) / len(azimuth)


@lru_cache(maxsize=4)
def mean_detector_radii(dither_arcsec: float) -> Array:
    """A place's mean distance from the detector's centre, for each whole arcsec off axis."""
    x, y, azimuth = _unit_pattern()
    nodes = np.linspace(0, np.sqrt(1200), 48) ** 2
    places = nodes[:, None] * np.exp(1j * azimuth) - dither_arcsec * (x + 1j * y)
    return np.interp(np.arange(1201), nodes, np.abs(places).mean(axis=1)).astype(np.float32)


def exposure_on_detector_axes(x_arcsec: Array, y_arcsec: Array, dither_arcsec: float) -> Array:
    """The fraction of time that a position is on the detector. x and y run along its sides."""
    swing, shares = np.sort(_unit_pattern()[0] * dither_arcsec), []
    for offset, half_side in zip((x_arcsec, y_arcsec), DETECTOR_HALF_SIDES_ARCSEC, strict=True):
        shares.append(np.searchsorted(swing, half_side - np.abs(offset)) / len(swing))
    return shares[0] * shares[1]


@lru_cache(maxsize=4)
def _radial_exposure(dither_arcsec: float) -> Array:
    azimuth = (np.arange(90) + 0.5) * np.pi / 180
    x, y = OFF_AXIS_ARCSEC[:, None] * np.cos(azimuth), OFF_AXIS_ARCSEC[:, None] * np.sin(azimuth)
    return exposure_on_detector_axes(x, y, dither_arcsec).mean(axis=1)


def nominal_exposure(off_axis_arcsec: Array, dither_arcsec: float) -> Array:
    """Relative exposure of a dithered detector, averaged over its unknown orientation."""
    return np.interp(off_axis_arcsec, OFF_AXIS_ARCSEC, _radial_exposure(dither_arcsec), right=0.0)


# The vignetting of the real mirrors, averaged over the real pointing.
#
# ixpeobssim's table is a ray trace of a perfect mirror. The mission's `ixpecalcarf` reads another,
# HEASARC's ixpe_m*_20210103_vign_04.fits, which no package installs. The figures here were
# recovered from six ARFs that it made for observations 01250401 and 02001899 (HEASoft 6.33.2); see
# docs/calibration.md.


def mean_vignetting(response: Response, dither_arcsec: float, is_real: bool) -> Array:
    """The mean vignetting at each of `dither.OFF_AXIS_ARCSEC`, shape (angles, energies).

    Simulations are drawn with ixpeobssim's table and the dither alone, and are fitted the same way.
    """
    table = response.vignetting
    if is_real and response.has_ideal_vignetting:
        soft, hard = (np.interp(response.angles_arcsec, _ANGLES_ARCSEC, row) for row in _RATIOS)
        share = np.interp(response.energies_kev, _ENERGIES_KEV, (0.0, 1.0))[:, None]
        table = table * (soft + share * (hard - soft))
    scatter = _POINTING_SCATTER_ARCSEC if is_real and dither_arcsec else 0.0
    return dither_average(dither_arcsec, scatter, tuple(response.angles_arcsec)) @ table.T
