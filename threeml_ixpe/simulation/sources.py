"""Events from the sources of a model (appendix B of the paper)."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from astromodels import Model

from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC, OFF_AXIS_STEP_ARCSEC
from threeml_ixpe.likelihood.time_grid import Tag, TimeGrid, finest_bins, make_timeline
from threeml_ixpe.model.emission import StokesFlux
from threeml_ixpe.model.shapes import SHAPE_ENERGIES_KEV, Field, SkyPoints, SkyShape
from threeml_ixpe.model.sources import read_sources, variables_in_use
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.resources import require_memory
from threeml_ixpe.simulation.offsets import draw_offsets, total_flux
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

_ENERGY_PARTS = 32
# A shape that moves is evaluated at this many epochs.
_EPOCHS = 100


def draw_sources(
    model: Model,
    dus: Sequence[SimulatedDetector],
    field: Field,
    rng: np.random.Generator,
    *,
    tag: Tag | None = None,
    degree_unit: str = "auto",
    physical_only: bool = True,
    light_curves: Mapping[str, LightCurve | None] | None = None,
    view: ModelView | None = None,
) -> list[list[Columns]]:
    """Batches of events for each detector. `physical_only` refuses a degree above 1.

    `light_curves` are further factors on some sources' fluxes, by name.
    """
    telescope = dus[0].telescope
    timeline = make_timeline(
        variables_in_use(model, view), [du.live_slices for du in dus], None, tag
    )
    edges = telescope.response.energy_edges_kev
    sources = read_sources(
        model, telescope.plane, field, edges, timeline.varying, degree_unit, view
    )
    varying = [emission for source in sources for emission in source.emissions if emission.varies]
    grid = timeline.grid(finest_bins(timeline, varying))
    batches: list[list[Columns]] = [[] for _ in dus]
    for source in sources:
        curve = (light_curves or {}).get(source.shape.name)
        own_dus = [du.weighted(curve) for du in dus]
        for emission in source.emissions:
            emission.subdivide(_ENERGY_PARTS if emission.separates or not emission.varies else 2)
            flux = emission.evaluate(grid.samples, grid.node_weights)
            _check_flux(emission.name, flux, physical_only)
            for points, cell_share in _shape_at_epochs(source.shape, grid):
                pattern = source.shape.pattern_at(points)
                for found, du in zip(batches, own_dus, strict=True):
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
        position = draw_offsets(telescope, columns["channel"], psi, rng, du.calibration)
        position += [points.east[point] + east, points.north[point] + north]
        if blur:
            position += blur * rng.standard_normal(position.shape)
        yield detected(du, columns | weights, position, psi, False, rng)
