"""The likelihood's formulas in plain NumPy, sharing no code with the package.

Responses are read straight from the FITS files, and Eq. 5 is taken by finite differences of the
analytic PSF at the very point asked for: no grid, no spline and no Fourier transform.
"""

import numpy as np
from astropy.io import fits

from threeml_ixpe.instrument.response_files import installed_caldb

STEP = 2.9729729729729684
ENERGIES = 1.02 + 0.04 * np.arange(275)
# Dinsmore & Romani 2024, moments method.
KNOTS = [1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 8.5]
PARALLEL = [3.7, 3.8, 4.1, 4.2, 3.9, 3.8, 4.2, 4.9, 5.8, 6.2]
ACROSS = [0.9, 1.1, 1.3, 1.3, 1.4, 1.6, 1.9, 2.1, 2.2, 2.3]
FOURTH = [3.6, 3.7, 4.3, 4.8, 5.2, 5.3, 5.8, 6.9, 7.5, 7.7]


def table(number, folder, ending):
    return fits.getdata(installed_caldb() / folder / f"ixpe_d{number}_obssim20240101{ending}", 1)


def responses(number):
    """ARF, MRF and RMF."""
    arf, mrf = (table(number, f"gpd/cpf/{k}", f"_v013.{k}")["SPECRESP"] for k in ("arf", "mrf"))
    matrix = table(number, "gpd/cpf/rmf", "_v013.rmf")["MATRIX"]
    return arf.astype(float), mrf.astype(float), matrix.astype(float)


def symmetric_psf(number):
    w, sigma, n, core, eta = map(float, table(number, "xrt/bcf/psf", "_psf_v013.fits")[0])

    def profile(r):
        return w * np.exp(-(r**2) / 2 / sigma**2) + n * (1 + (r / core) ** 2) ** -eta

    r = np.arange(0.005, 480, 0.01)
    total = np.sum(2 * np.pi * r * profile(r)) * 0.01
    return lambda east, north: profile(np.hypot(east, north)) / total


def d_north(f):
    return lambda e, n: (f(e, n + STEP) - f(e, n - STEP)) / (2 * STEP)


def d_east(f):
    return lambda e, n: (f(e + STEP, n) - f(e - STEP, n)) / (2 * STEP)


def lap(f):
    return lambda e, n: d_north(d_north(f))(e, n) + d_east(d_east(f))(e, n)


def d_q(f):
    return lambda e, n: d_north(d_north(f))(e, n) - d_east(d_east(f))(e, n)


def d_u(f):
    return lambda e, n: 2 * d_north(d_east(f))(e, n)


def leaky_density(psf, east, north):
    """Eq. 5 for the symmetric PSF at these offsets, as a function of q, u and energy."""
    parts = (psf, d_q(psf), d_u(psf), d_q(lap(psf)), d_u(lap(psf)), d_q(d_q(psf)), d_u(d_u(psf)))
    p, dq, du, dq_lap, du_lap, dqq, duu = (part(east, north) for part in parts)
    dqu = d_q(d_u(psf))(east, north)

    def density(q, u, energy):
        along, across, k = (np.interp(energy, KNOTS, row) for row in (PARALLEL, ACROSS, FOURTH))
        return (
            p
            + (along**2 - across**2) / 4 * (q * dq + u * du)
            + (k**4 - 3 * across**4) / 48 * (q * dq_lap + u * du_lap)
            + (k**4 + 3 * across**4) / 192 * ((q * q - u * u) * (dqq - duu) + 4 * q * u * dqu)
        )

    return density


def folded(number, flux, q, u, seconds, per_event=False):
    """I, Q and U in all 375 channels for an on-axis, undithered source."""
    arf, mrf, matrix = responses(number)
    modulated = arf if per_event else mrf
    return [seconds * 0.04 * (flux * w) @ matrix for w in (arf, modulated * q, modulated * u)]
