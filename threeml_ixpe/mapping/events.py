"""What each event says about the polarization of the sky's light at its place."""

from dataclasses import dataclass

import numpy as np

from threeml_ixpe.likelihood.derivatives.scores import stokes_shares
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.spatial.image_kernels import pixel_of_events
from threeml_ixpe.likelihood.spatial.imaging import basis_images, densities_at_events
from threeml_ixpe.mapping.deconvolution import band_rows
from threeml_ixpe.mapping.imager import Imager
from threeml_ixpe.mapping.intensity import Intensity
from threeml_ixpe.typing import Array

#: Events are counted in blocks of this many pixels a side, within which cells mix alike.
BLOCK_PIXELS = 2
_SMALL_STOKES = 0.01


@dataclass(frozen=True, eq=False)
class EventGroup:
    """Those of one detector in one band.

    With p the q and u of the sky's light where it landed, an event's angle has the likelihood
    (1 + signal . p) / (1 + leakage . p), over that for no polarization. That is conditional on its
    place, energy, track weight and particle character.

    Attributes
    ----------
    signal : ndarray, shape (2, events)
        Its own q and u, times its modulation factor and its chance of being the sky's.
    leakage : ndarray, shape (2, events)
        The mean of `signal` that an unpolarized sky gives at its place.
    chance : ndarray
        Of being the sky's.
    block : ndarray
        An index into `blocks`, which numbers the blocks of pixels that hold events.
    """

    detector: int
    band: int
    signal: Array
    leakage: Array
    chance: Array
    block: Array
    blocks: Array


def block_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """The rows and columns of the blocks on a grid of this shape."""
    return -(-shape[0] // BLOCK_PIXELS), -(-shape[1] // BLOCK_PIXELS)


def event_groups(likelihood: Likelihood, imager: Imager, intensity: Intensity) -> list[EventGroup]:
    """`likelihood` is the one-spectrum fit, which gives the backgrounds and the modulation."""
    dataset, components = likelihood.dataset, likelihood.sky
    events, grid, shape = dataset.selected.events, dataset.grid, dataset.selected.shape
    unpolarized = likelihood.rates_of(components, "I")
    background = np.maximum(likelihood.rates_of(likelihood.backgrounds), 0)
    along_q, along_u = stokes_shares(likelihood, components, unpolarized)
    modulation = (along_q * events.q + along_u * events.u) / (events.q**2 + events.u**2 + 1e-12)
    spectra = np.maximum(components[0].expected().reshape(shape), 1e-300)
    deposits, groups = imager.deposits(intensity.east, intensity.north), []
    for number, band in enumerate(intensity.bands):
        images = imager.spline_images(deposits @ intensity.fluxes[number], band)
        for index, image in enumerate(images):
            rows, basis = band_rows(dataset, index, band), basis_images(image)
            q, u, flat = events.q[rows], events.u[rows], background[rows]
            zero, small = np.zeros_like(q), np.full_like(q, _SMALL_STOKES)
            own, mean, with_q, with_u = (
                densities_at_events(dataset, index, rows, basis, angles, np.empty(len(q)))
                for angles in ((q, u), (zero, zero), (small, zero), (zero, small))
            )
            # The band's image has its own shape, so its counts are fitted anew.
            spectrum, counts = spectra[index, band], spectra[index, band].sum()
            per_count = np.repeat(spectrum / counts, dataset.selected.counts[index, band])
            per_count /= np.vdot(grid.weights[index], basis[..., 0])
            for _ in range(5):
                counts = np.sum(own / (own + flat / (counts * per_count))) + 1e-9
            flat = flat / (counts * per_count)
            signal = np.array([q, u]) * (modulation[rows] * own / (own + flat))
            leakage = np.array([with_q - mean, with_u - mean]) / (2 * _SMALL_STOKES)
            leakage *= modulation[rows] / (mean + flat)
            pixels = pixel_of_events(
                events.east[rows], events.north[rows], grid.origin, grid.shape[1]
            )
            down, across = np.array(np.divmod(pixels, grid.shape[1])) // BLOCK_PIXELS
            blocks, block = np.unique(
                down * block_shape(grid.shape)[1] + across, return_inverse=True
            )
            sizes = (each.astype(np.float32) for each in (signal, leakage, mean / (mean + flat)))
            groups.append(EventGroup(index, number, *sizes, block.astype(np.int32), blocks))  # type: ignore[call-arg]
    return groups
