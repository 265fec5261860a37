"""Events from the sources of a model (appendix B of the paper)."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from astromodels import Model
from scipy import ndimage

from threeml_ixpe.data.events import N_CHANNELS, channel_energy_kev
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC, OFF_AXIS_STEP_ARCSEC
from threeml_ixpe.instrument.psf import (
    NORMALIZATION_RADIUS_ARCSEC,
    PIXEL_ARCSEC,
    PSF,
    ReconstructionMoments,
    RoundPSF,
    SkyPSF,
    SymmetricPSF,
    reconstruction_moments,
)
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.time_grid import Tag, TimeGrid, finest_bins, make_timeline
from threeml_ixpe.model.emission import StokesFlux
from threeml_ixpe.model.shapes import SHAPE_ENERGIES_KEV, Field, SkyPoints, SkyShape
from threeml_ixpe.model.sources import read_sources, variables_in_use
from threeml_ixpe.resources import require_memory
from threeml_ixpe.simulation.sampling import (
    Arrivals,
    Columns,
    SimulatedDetector,
    detected,
    draw_arrivals,
    draw_from_rows,
    select_rows,
)
from threeml_ixpe.typing import Array

_UPSAMPLING = 3
# The weight of the wider of the two Gaussians that give a kurtosis above 3.
_WIDE_SHARE = 0.1
# A Gaussian with this many times the error's variance keeps its radial profile without help.
_MAX_VARIANCE_RATIO = 8.0

_ENERGY_PARTS = 32
# A shape that moves is evaluated at this many epochs.
_EPOCHS = 100


def total_flux(psf: PSF) -> float:
    """The PSF's integral over the whole plane, which is what `draw_offsets` draws from."""
    if not isinstance(psf, SymmetricPSF):
        return 1.0
    return sum(psf.flux_within(np.inf)) / sum(psf.flux_within(NORMALIZATION_RADIUS_ARCSEC))


def draw_along_track(sigma: Array, k: Array, rng: np.random.Generator) -> Array:
    """Errors with standard deviation `sigma` and fourth moment `k`^4.

    The paper's Hermite series is negative in places, so it cannot be sampled. Two Gaussians give
    the same moments: side by side for a kurtosis below 3, of different widths above. Below 2.1 keV
    the table has k < sigma, which no distribution can have, so k = sigma is used there.
    """
    kurtosis = np.maximum((k / sigma) ** 4, 1.0)
    apart = np.maximum((3 - kurtosis) / 2, 0) ** 0.25
    excess = np.sqrt(np.maximum(kurtosis / 3 - 1, 0) * _WIDE_SHARE * (1 - _WIDE_SHARE))
    is_wide = rng.random(len(sigma)) < _WIDE_SHARE
    variance = 1 - apart**2 + np.where(is_wide, excess / _WIDE_SHARE, -excess / (1 - _WIDE_SHARE))
    side = rng.choice([-1.0, 1.0], len(sigma))
    return sigma * (
        side * apart + np.sqrt(np.maximum(variance, 0)) * rng.standard_normal(len(sigma))
    )


def _reconstruction_error(
    moments: ReconstructionMoments, channel: Array, psi: Array, rng: np.random.Generator
) -> Array:
    along = draw_along_track(moments.sigma_parallel[channel], moments.k_parallel[channel], rng)
    across = moments.sigma_perpendicular[channel] * rng.standard_normal(len(psi))
    sin, cos = np.sin(psi), np.cos(psi)
    return np.array([along * sin + across * cos, along * cos - across * sin])


@lru_cache(maxsize=3)
def _sky_cumulative(psf: SkyPSF) -> Array:
    size = len(psf.image)
    fine = ndimage.zoom(psf.image.astype(float), (_UPSAMPLING * (size - 1) + 1) / size, order=3)
    return np.cumsum(np.maximum(fine, 0))


def _sky_offsets(psf: SkyPSF, n: int, rng: np.random.Generator) -> Array:
    cumulative = _sky_cumulative(psf)
    side = round(np.sqrt(len(cumulative)))
    cells = np.divmod(np.searchsorted(cumulative, rng.random(n) * cumulative[-1]), side)
    rows, columns = (cells + rng.random((2, n)) - side / 2) * (PIXEL_ARCSEC / _UPSAMPLING)
    return np.array(psf.to_image_axes(columns, rows))


def _mirror_offsets(psf: SkyPSF | RoundPSF, n: int, rng: np.random.Generator) -> Array:
    if isinstance(psf, SkyPSF):
        return _sky_offsets(psf, n, rng)
    return rng.choice(psf.sigmas_arcsec, n, p=psf.shares) * rng.standard_normal((2, n))


def _gaussian_variances(psf: SymmetricPSF, n: int, rng: np.random.Generator) -> Array:
    """A King profile is a mixture of Gaussians whose precision has a gamma distribution."""
    gauss, king = psf.flux_within(np.inf)
    precision = np.maximum(rng.gamma(psf.eta - 1, size=n), 1e-12)
    in_core = rng.random(n) < gauss / (gauss + king)
    return np.where(in_core, psf.sigma_arcsec**2, psf.core_arcsec**2 / (2 * precision))


def draw_offsets(
    telescope: Telescope, channel: Array, psi: Array, rng: np.random.Generator
) -> Array:
    """East and north offsets in arcsec, shape (2, events), for events at angles `psi`."""
    psf, n = telescope.psf, len(psi)
    energies_kev = channel_energy_kev(np.arange(N_CHANNELS))
    moments = reconstruction_moments(energies_kev, telescope.neural_net)
    if not isinstance(psf, SymmetricPSF):
        # Without leakage the error still blurs, but in a direction unrelated to psi.
        direction = psi if telescope.leakage else rng.uniform(0, np.pi, n)
        mirror = _mirror_offsets(psf, n, rng)
        return mirror + _reconstruction_error(moments, channel, direction, rng)
    variance = _gaussian_variances(psf, n, rng)
    if not telescope.leakage:
        return np.sqrt(variance) * rng.standard_normal((2, n))
    # This PSF already holds the mean error, so the error's variance is taken out of each Gaussian.
    # The few Gaussians that are narrower than the error shrink it instead.
    blur = (moments.sigma_parallel**2 + moments.sigma_perpendicular**2)[channel] / 2
    shrinkage = np.sqrt(np.minimum(variance / blur, 1))
    error = _reconstruction_error(moments, channel, psi, rng) * shrinkage
    offsets = np.sqrt(np.maximum(variance - blur, 0)) * rng.standard_normal((2, n)) + error
    return _with_gaussian_radii(offsets, variance, variance / blur, rng)


def _with_gaussian_radii(
    offsets: Array, variance: Array, ratio: Array, rng: np.random.Generator
) -> Array:
    """Restore the radial profile where the error is most of the offset, keeping the directions.

    The error is flatter than a Gaussian, and would hollow out the PSF's core. So events are grouped
    by `ratio`, their variance over the error's, and each radius is replaced by the Gaussian radius
    of the same rank in its group.
    """
    drawn = np.sqrt(variance * rng.chisquare(2, len(ratio)))
    radius, group = np.hypot(*offsets), np.floor(2 * np.log2(np.maximum(ratio, 0.9)))
    for level in np.unique(group[ratio < _MAX_VARIANCE_RATIO]):
        rows = np.flatnonzero(group == level)
        sigma = np.sqrt(variance[rows])
        ranked = np.empty(len(rows))
        ranked[np.argsort(radius[rows] / sigma)] = np.sort(drawn[rows] / sigma)
        offsets[:, rows] *= ranked * sigma / radius[rows]
    return offsets


def draw_sources(
    model: Model,
    dus: Sequence[SimulatedDetector],
    field: Field,
    rng: np.random.Generator,
    *,
    tag: Tag | None = None,
    degree_unit: str = "auto",
    physical_only: bool = True,
) -> list[list[Columns]]:
    """Batches of events for each detector. `physical_only` refuses a degree above 1."""
    telescope = dus[0].telescope
    timeline = make_timeline(variables_in_use(model), [du.live_slices for du in dus], None, tag)
    edges = telescope.response.energy_edges_kev
    sources = read_sources(model, telescope.plane, field, edges, timeline.varying, degree_unit)
    varying = [emission for source in sources for emission in source.emissions if emission.varies]
    grid = timeline.grid(finest_bins(timeline, varying))
    batches: list[list[Columns]] = [[] for _ in dus]
    for source in sources:
        for emission in source.emissions:
            emission.subdivide(_ENERGY_PARTS if emission.separates or not emission.varies else 2)
            flux = emission.evaluate(grid.samples, grid.node_weights)
            _check_flux(emission.name, flux, physical_only)
            for points, cell_share in _shape_at_epochs(source.shape, grid):
                pattern = source.shape.pattern_at(points)
                for found, du in zip(batches, dus, strict=True):
                    found.extend(
                        _draw_emission(
                            emission.name, flux, points, pattern, cell_share, du, grid, rng
                        )
                    )
    return batches


def _check_flux(name: str, flux: StokesFlux, physical_only: bool) -> None:
    stokes = np.moveaxis(flux.spectrum, -2, 0)
    if flux.factors is not None:
        # A sample of the energies is enough, and keeps the product small.
        stokes = stokes[:, None, ::25] * flux.factors.T[..., None]
    if not np.isfinite(stokes).all() or (stokes[0] < 0).any():
        raise IXPEError(
            f"The flux of {name} is negative or NaN in 1-12 keV, so it cannot be drawn."
        )
    if physical_only and (np.hypot(stokes[1], stokes[2]) > stokes[0] * (1 + 1e-6)).mean() > 0.5:
        raise IXPEError(f"The polarization degree of {name} is above 1, so it cannot be drawn.")


def _shape_at_epochs(shape: SkyShape, grid: TimeGrid) -> Iterator[tuple[SkyPoints, Array]]:
    """The shape at each epoch, with the share of each cell's time that is nearest that epoch."""
    moving = [name for name in grid.samples if name in shape.dependencies.variables]
    if not moving:
        yield shape.points(), np.ones(len(grid.node_weights))
        return
    values = grid.samples[moving[0]]
    edges = np.linspace(values.min(), values.max(), _EPOCHS + 1)
    nearest = np.searchsorted(edges[1:-1], values).reshape(grid.node_weights.shape)
    for index in np.unique(nearest):
        with shape.dependencies.moved_to({moving[0]: (edges[:-1] + edges[1:]) / 2}, index):
            points = shape.points()
        yield points, (grid.node_weights * (nearest == index)).sum(axis=1)


def _shape_at_energies(by_node: Array, energies_kev: Array) -> tuple[Array, Array]:
    """The shape's total flux at each energy, and that energy's fractional index among the nodes.

    `by_node` is the flux of each point at each of `SHAPE_ENERGIES_KEV`, shape (nodes, points).
    """
    log_nodes, log_energies = np.log(SHAPE_ENERGIES_KEV[: len(by_node)]), np.log(energies_kev)
    log_totals = np.log(np.maximum(by_node.sum(axis=1), 1e-300))
    totals = np.exp(np.interp(log_energies, log_nodes, log_totals))
    return totals, np.interp(log_energies, log_nodes, np.arange(len(by_node)))


def _draw_emission(
    name: str,
    flux: StokesFlux,
    points: SkyPoints,
    pattern: Array,
    cell_share: Array,
    du: SimulatedDetector,
    grid: TimeGrid,
    rng: np.random.Generator,
) -> Iterator[Columns]:
    if not points.flux.sum() > 0:
        return
    telescope, response = du.telescope, du.telescope.response
    by_node = points.flux.reshape(len(points.east), -1).T
    totals, node_position = _shape_at_energies(by_node, response.energies_kev)
    area = response.area_cm2 * np.diff(response.energy_edges_kev) * totals
    area *= du.area_factor * total_flux(telescope.psf)

    spectra = flux.spectrum.reshape(-1, 3, len(area))
    counts = spectra[:, 0].mean(axis=0) * area
    rates = flux.by_cell(area)[..., 0] * cell_share
    require_memory(
        int(rates.mean() * du.live_slices.live_time_s(None)), f"The simulation of {name}"
    )
    vignetting = telescope.vignetting()
    off_axis = telescope.off_axis_arcsec(points.east, points.north)
    angle_rows = np.minimum(off_axis / OFF_AXIS_STEP_ARCSEC, len(OFF_AXIS_ARCSEC) - 1)
    for columns, cells in draw_arrivals(du, grid, rates, rng):
        n = len(cells)
        rows = cells if len(spectra) > 1 else np.zeros(n, int)
        energy = draw_from_rows(spectra[:, 0] * area, rows, rng)
        # Rounding a fractional index at random interpolates linearly between its two rows.
        point = draw_from_rows(by_node, (node_position[energy] + rng.random(n)).astype(int), rng)
        keep = rng.random(n) < vignetting[(angle_rows[point] + rng.random(n)).astype(int), energy]
        columns = select_rows(columns, keep)
        cells, rows, energy, point = cells[keep], rows[keep], energy[keep], point[keep]

        stokes = spectra[rows, :, energy] * (1.0 if flux.factors is None else flux.factors[cells])
        columns["channel"] = draw_from_rows(response.redistribution, energy, rng)
        modulation = response.modulation_factor(response.energies_kev)[energy]
        turned = (stokes[:, 1] + 1j * stokes[:, 2]) * pattern[point]
        own_stokes = np.array([turned.real, turned.imag]) / stokes[:, 0]
        psi, weights = du.draw_tracks(
            Arrivals("source", columns["channel"], modulation, own_stokes, energy, counts)
        )

        blur, east, north = du.optics
        position = draw_offsets(telescope, columns["channel"], psi, rng)
        position += [points.east[point] + east, points.north[point] + north]
        if blur:
            position += blur * rng.standard_normal(position.shape)
        yield detected(du, columns | weights, position, psi, False, rng)
