"""Point-spread functions, and the errors of track reconstruction that add blur and leakage."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import ClassVar, TypeAlias

import numpy as np
from astropy.io import fits
from scipy import ndimage

from threeml_ixpe.instrument.calibration_pack import SKY_PSF_FILES, pack_file
from threeml_ixpe.typing import Array

# The sky PSF's pixel. The leakage moments were calibrated with differences over it.
PIXEL_ARCSEC = 2.9729729729729684
NORMALIZATION_RADIUS_ARCSEC = 480.0
# The wings set in between these radii. Light that moves about within them still counts as the
# source's, so the fit is better off with wings that start too far out than too near.
_WINGS_ARCSEC = (40.0, 70.0)

_ENERGIES_KEV = (1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 8.5)
# One table for each track analysis. The rows are the fields of `ReconstructionMoments`.
_MOMENTS_METHOD = (
    (3.7, 3.8, 4.1, 4.2, 3.9, 3.8, 4.2, 4.9, 5.8, 6.2),
    (0.9, 1.1, 1.3, 1.3, 1.4, 1.6, 1.9, 2.1, 2.2, 2.3),
    (3.6, 3.7, 4.3, 4.8, 5.2, 5.3, 5.8, 6.9, 7.5, 7.7),
)
_NEURAL_NET = (
    (1.3, 1.9, 2.7, 3.2, 3.0, 2.7, 2.8, 2.9, 3.1, 3.2),
    (1.0, 1.2, 1.3, 1.4, 1.5, 1.5, 1.6, 1.6, 1.7, 1.7),
    (1.6, 2.0, 2.9, 3.6, 4.0, 4.0, 4.1, 4.6, 4.9, 5.5),
)


@dataclass(frozen=True)
class SymmetricPSF:
    """The Gaussian plus King profile of ixpeobssim's CALDB.

    It includes the mean reconstruction blur. As in ixpeobssim, it integrates to 1 within
    480 arcsec, and its wings extend beyond that.
    """

    gauss_height: float
    sigma_arcsec: float
    king_height: float
    core_arcsec: float
    eta: float
    name: ClassVar[str] = "caldb"
    includes_reconstruction: ClassVar[bool] = True

    def flux_within(self, radius_arcsec: float) -> tuple[float, float]:
        """The integrals of the Gaussian and of the King term, before normalization."""
        gauss = 2 * np.pi * self.gauss_height * self.sigma_arcsec**2
        king = np.pi * self.king_height * self.core_arcsec**2 / (self.eta - 1)
        return (
            gauss * (1 - np.exp(-0.5 * (radius_arcsec / self.sigma_arcsec) ** 2)),
            king * (1 - (1 + (radius_arcsec / self.core_arcsec) ** 2) ** (1 - self.eta)),
        )

    def density(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """The density at offsets from the source."""
        squared = east_arcsec**2 + north_arcsec**2
        gauss = self.gauss_height * np.exp(-0.5 * squared / self.sigma_arcsec**2)
        king = self.king_height * (1 + squared / self.core_arcsec**2) ** -self.eta
        return (gauss + king) / sum(self.flux_within(NORMALIZATION_RADIUS_ARCSEC))


@dataclass(frozen=True)
class SkyPSF:
    """One mirror's sky-calibrated PSF (Dinsmore & Romani 2024), rotated to the DU's angle.

    It describes the mirror only, and does not include the reconstruction blur. `mixture` holds the
    angles and shares of an image that is the mean over several rolls.
    """

    number: int
    position_angle_rad: float
    image: Array = field(compare=False, repr=False)
    mixture: tuple[tuple[float, float], ...] = ()
    name: ClassVar[str] = "sky"
    includes_reconstruction: ClassVar[bool] = False

    def to_image_axes(self, east_arcsec: Array, north_arcsec: Array) -> tuple[Array, Array]:
        """Offsets along the image's columns and rows, in arcsec. This is its own inverse."""
        cos, sin = np.cos(self.position_angle_rad), np.sin(self.position_angle_rad)
        return -east_arcsec * cos + north_arcsec * sin, east_arcsec * sin + north_arcsec * cos

    def density(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """The density at offsets from the source, by cubic spline; zero beyond the image."""
        along_columns, along_rows = self.to_image_axes(east_arcsec, north_arcsec)
        centre = (len(self.image) - 1) / 2
        where = [centre + along_rows / PIXEL_ARCSEC, centre + along_columns / PIXEL_ARCSEC]
        splines = _splines(replace(self, position_angle_rad=0.0))
        return np.maximum(ndimage.map_coordinates(splines, where, prefilter=False), 0.0)


@lru_cache(maxsize=3)
def _splines(psf: SkyPSF) -> Array:
    return ndimage.spline_filter(psf.image)


@dataclass(frozen=True)
class RoundPSF:
    """A sky PSF averaged over azimuth, as a sum of Gaussians whose `shares` add up to 1.

    It describes the mirror only, and does not include the reconstruction blur.
    """

    shares: tuple[float, ...]
    sigmas_arcsec: tuple[float, ...]
    name: ClassVar[str] = "round"
    includes_reconstruction: ClassVar[bool] = False

    def density(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """The density at offsets from the source."""
        squared = east_arcsec**2 + north_arcsec**2
        density = np.zeros(np.shape(squared))
        for share, sigma in zip(self.shares, self.sigmas_arcsec, strict=True):
            density += share / (2 * np.pi * sigma**2) * np.exp(-0.5 * squared / sigma**2)
        return density


PSF: TypeAlias = SymmetricPSF | SkyPSF | RoundPSF


def wing_share(radius_arcsec: Array) -> Array:
    """How much of a PSF's light at each radius counts as its wings."""
    return np.interp(radius_arcsec, _WINGS_ARCSEC, (0.0, 1.0))


@dataclass(frozen=True)
class Wings:
    """The outer part of a PSF, whose level is uncertain and grows with energy."""

    psf: PSF

    def density(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """Per unit of the light in the PSF's core."""
        outer = wing_share(np.hypot(east_arcsec, north_arcsec)) / core_share(self.psf)
        return outer * self.psf.density(east_arcsec, north_arcsec)

    @property
    def total(self) -> float:
        """The integral of `density`."""
        return 1 / core_share(self.psf) - 1


@lru_cache(maxsize=12)
def core_share(psf: PSF) -> float:
    """Of a PSF's light, that which is not in its wings."""
    east, north = np.meshgrid(*[np.arange(-_WINGS_ARCSEC[1], _WINGS_ARCSEC[1] + 1)] * 2)
    return float(np.sum(psf.density(east, north) * (1 - wing_share(np.hypot(east, north)))))


#: Several PSFs and wings, each with its factor.
Mixture: TypeAlias = tuple[tuple[PSF | Wings, float], ...]

# Fitted to the sky PSFs of Dinsmore & Romani 2024 by benchmarks/fit_round_psf.py.
_ROUND_PSFS = {
    1: RoundPSF(
        (0.0894, 0.29, 0.3769, 0.1101, 0.0597, 0.0739), (3.764, 6.757, 13.18, 28.7, 86.07, 308.0)
    ),
    2: RoundPSF(
        (0.042, 0.3506, 0.4428, 0.0626, 0.0529, 0.0491), (4.851, 8.974, 15.88, 33.29, 84.4, 282.0)
    ),
    3: RoundPSF(
        (0.0042, 0.4187, 0.3931, 0.0806, 0.0515, 0.0519), (2.809, 8.303, 15.6, 32.81, 82.97, 299.7)
    ),
}


def round_psf(number: int) -> RoundPSF:
    """A DU's built-in round PSF."""
    return _ROUND_PSFS[number]


@lru_cache(maxsize=3)
def _sky_image(path: Path) -> Array:
    with open(path, "rb") as stream:
        image = np.asarray(fits.getdata(stream, 1, memmap=False), float)
    return (image / (image.sum() * PIXEL_ARCSEC**2)).astype(np.float32)


def load_sky_psf(number: int, position_angle_rad: float) -> SkyPSF:
    """Read a DU's PSF from the calibration pack."""
    return SkyPSF(number, position_angle_rad, _sky_image(pack_file(SKY_PSF_FILES[number])))


def mixed_sky_psf(number: int, mixture: tuple[tuple[float, float], ...]) -> SkyPSF:
    """The mean of a DU's PSF at several position angles, given as (radians, share) pairs."""
    psfs = [load_sky_psf(number, angle) for angle, _ in mixture]
    if len(psfs) == 1:
        return psfs[0]
    # Wide enough for the turned corners, on the lattice where the likelihood samples the PSF.
    half = int(len(psfs[0].image) / np.sqrt(2))
    west, north = np.meshgrid(*[np.arange(-half, half + 1) * PIXEL_ARCSEC] * 2)
    images, shares = [psf.density(-west, north) for psf in psfs], [share for _, share in mixture]
    return SkyPSF(number, 0.0, np.average(images, 0, shares).astype(np.float32), mixture)


# Moments of the error in an event's reconstructed position, along and across its angle psi.
#
# The figures are those of Dinsmore & Romani 2024 (ApJ 962, 183) with LeakageLib's on-sky scale
# factors, in arcsec.


@dataclass(frozen=True, eq=False)
class ReconstructionMoments:
    """Standard deviations along and across psi, and the fourth moment's fourth root along it."""

    sigma_parallel: Array
    sigma_perpendicular: Array
    k_parallel: Array


def reconstruction_moments(energy_kev: Array, neural_net: bool) -> ReconstructionMoments:
    """The moments at measured energies; constant beyond the table's 1.5 to 8.5 keV."""
    table = _NEURAL_NET if neural_net else _MOMENTS_METHOD
    return ReconstructionMoments(*(np.interp(energy_kev, _ENERGIES_KEV, row) for row in table))


def series_coefficients(moments: ReconstructionMoments, blur: bool, leakage: float) -> Array:
    """The five coefficients of Eq. 5 at each energy, shape (energies, 5).

    They multiply Lap P and Lap^2 P (the mean `blur`), then D P, D Lap P and the term of second
    order in q and u (the `leakage`, which is their amplitude), where D = q Dq + u Du.
    """
    parallel, across = moments.sigma_parallel**2, moments.sigma_perpendicular**2
    k_plus = moments.k_parallel**4 + 3 * across**2
    k_minus = moments.k_parallel**4 - 3 * across**2
    terms = [
        (parallel + across) / 4,
        k_plus / 64,
        (parallel - across) / 4,
        k_minus / 48,
        k_plus / 192,
    ]
    return np.column_stack(terms) * [blur, blur, leakage, leakage, leakage]
