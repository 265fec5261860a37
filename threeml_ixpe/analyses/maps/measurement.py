"""From a plugin's events to the numbers of a map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from astromodels import ExtendedSource, Function1D, FunctionMeta, Model
from scipy import sparse
from tqdm.auto import tqdm

from threeml_ixpe.analyses.maps.cells import Layout, joined_to_reach, on_plane
from threeml_ixpe.analyses.maps.deconvolution import Imager
from threeml_ixpe.analyses.maps.intensity import MOST_BANDS, Intensity
from threeml_ixpe.analyses.maps.stokes_fit import (
    BLOCK_PIXELS,
    LARGEST_ERROR,
    PRIOR_SIGMA,
    Mixing,
    cell_shares,
    event_groups,
    fit_stokes,
    inverse,
    measured_and_prior,
)
from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import EventPart, Objective, OtherPart
from threeml_ixpe.fitting.search.normalizations import set_normalizations
from threeml_ixpe.instrument.calibration import LEAKAGE_KEY
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC
from threeml_ixpe.io.regions.sky_plane import SkyPlane, reproject
from threeml_ixpe.likelihood.components.background import PhotonBackground
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.model.shapes import PointCloud, SkyPoints
from threeml_ixpe.model.units import model_energy_per_kev, model_flux_in_cgs
from threeml_ixpe.plugin.access import bind_without_aligning, likelihood_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.resources import available_bytes
from threeml_ixpe.smooth_spectrum import SmoothSpectrum
from threeml_ixpe.typing import Array

_ORDER = 8

_LARGEST_SHRINKAGE = 0.15
_BYTES_PER_EVENT, _BYTES_PER_PIXEL, _MATRICES = 130, 5000, 15


class SmoothCurve(Function1D, metaclass=FunctionMeta):
    r"""
    description :
        A SmoothSpectrum, for the package's own fits; it cannot be saved

    parameters :
        K :
            desc : About the flux at 1 keV
            initial value : 1e-2
            is_normalization : True
            transformation : log10
            min : 1e-30
            max : 1e30
        c1 : {desc : Coefficient, initial value : 0}
        c2 : {desc : Coefficient, initial value : 0}
        c3 : {desc : Coefficient, initial value : 0}
        c4 : {desc : Coefficient, initial value : 0}
        c5 : {desc : Coefficient, initial value : 0}
        c6 : {desc : Coefficient, initial value : 0}
        c7 : {desc : Coefficient, initial value : 0}
        c8 : {desc : Coefficient, initial value : 0}
    """

    band_kev: Array

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        self.K.unit = y_unit

    def evaluate(
        self, x: Any, K: Any, c1: Any, c2: Any, c3: Any, c4: Any, c5: Any, c6: Any, c7: Any, c8: Any
    ) -> Any:
        spectrum = SmoothSpectrum(x / model_energy_per_kev(), self.band_kev, _ORDER)
        return K * spectrum([c1, c2, c3, c4, c5, c6, c7, c8])


def _vignetting(dataset: Dataset, intensity: Intensity) -> Array:
    """At each point, for each band's mean energy."""
    telescope, rows = dataset.telescopes[0], []
    angles, table = (
        telescope.off_axis_arcsec(intensity.east, intensity.north),
        telescope.vignetting(),
    )
    for band in intensity.bands:
        energy = np.average(
            dataset.energies_kev[band], weights=dataset.selected.counts[:, band].sum(axis=0) + 1e-9
        )
        rows.append(
            np.interp(
                angles,
                OFF_AXIS_ARCSEC,
                table[:, np.abs(telescope.response.energies_kev - energy).argmin()],
            )
        )
    return np.array(rows)


def fit_spectrum(
    plugin: IXPELike, intensity: Intensity, on_step: Callable[[], object]
) -> tuple[Likelihood, Array]:
    """The fitted likelihood of all the light as one source, and each point's photons / (s cm^2).

    The plugin gets that model, so it must be the map's own.
    """
    energies, shape, spectrum = plugin.dataset.energies_kev, PointCloud(), SmoothCurve()
    vignetting = _vignetting(plugin.dataset, intensity)
    unvignetted = intensity.fluxes / vignetting
    shares = unvignetted.sum(axis=0) / unvignetted.sum()
    shape.points = SkyPoints(intensity.east, intensity.north, shares)
    # Photons from below the band spill into it, with a far lower modulation.
    spectrum.band_kev = np.array([0.85 * energies[0], 1.05 * energies[-1]])
    widths = SmoothSpectrum(energies, spectrum.band_kev, _ORDER).widths
    model = Model(ExtendedSource("sky", shape, spectrum, polarization=stokes()))
    bind_without_aligning(plugin, model)
    likelihood, (norm, *series) = likelihood_of(plugin), spectrum.parameters.values()
    backgrounds = [parameter for parameter in plugin.nuisance_parameters.values() if parameter.free]
    if intensity.background_rate is not None:
        kinds = (own.background for own in likelihood.backgrounds)
        photons = [kind for kind in kinds if isinstance(kind, PhotonBackground)]
        log_rate, held = np.log10(max(intensity.background_rate, 1e-12)), []
        for background in photons:
            for key in background.start_parameters:
                if (parameter := likelihood.nuisance[key]).free:
                    parameter.bounds = (None, None)
                    parameter.value = log_rate if key in background.rate_keys else 0.0
                    held.append(parameter)
        backgrounds = [
            parameter for parameter in backgrounds if not any(parameter is own for own in held)
        ]

    def smoothness() -> float:
        return -0.5 * float(np.sum(([term.value for term in series] / widths) ** 2))

    parameters = [*model.free_parameters.values()]
    parameters += [
        parameter for parameter in backgrounds if not any(parameter is own for own in parameters)
    ]
    objective = Objective(parameters, [EventPart(likelihood), OtherPart(smoothness)], on_step)
    set_normalizations(objective, [norm], [])
    climb(objective, 0.05, is_rough=True)
    likelihood.update()
    flux = spectrum(energies * model_energy_per_kev()) * model_flux_in_cgs() * CHANNEL_WIDTH_KEV
    # Each band's image gives the counts that the one image does with this spectrum.
    scales = ((shares * vignetting) @ intensity.acceptance) / (
        intensity.fluxes @ intensity.acceptance
    )
    return likelihood, (scales * [flux[band].sum() for band in intensity.bands]) @ unvignetted


@dataclass(frozen=True, eq=False)
class CellValues:
    """The reported cells of `layout`, and then the known point sources.

    Attributes
    ----------
    centres : ndarray, shape (2, rows)
        East and north in arcsec.
    flux, flux_covariance : ndarray
        Photons / (s cm^2) in the band.
    stokes : ndarray, shape (2, rows)
    covariance : ndarray, shape (2 rows, 2 rows)
        With all q first.
    is_measured : ndarray
        Elsewhere q and u say only what the prior does.
    leakage : (float, float) or None
        Its fitted amplitude, and the error of that.
    """

    layout: Layout
    centres: Array
    counts: Array
    flux: Array
    flux_covariance: Array
    stokes: Array
    covariance: Array
    is_measured: Array
    leakage: tuple[float, float] | None


def require_room(datasets: Sequence[Dataset], n_cells: int, side_arcsec: float | None) -> None:
    """Refuse a map that would not fit in memory."""
    fixed, linear, square = 0.0, 0.0, 8 * 4 * _MATRICES
    for dataset in datasets:
        n_events, n_pixels = len(dataset.selected.events), dataset.grid.coverage.size
        n_blocks = n_pixels / BLOCK_PIXELS**2 * len(dataset.telescopes) * (MOST_BANDS + 0.5)
        fixed += _BYTES_PER_EVENT * n_events + _BYTES_PER_PIXEL * n_pixels
        linear += 4 * min(n_blocks, n_events)
    needed, available = fixed + linear * n_cells + square * n_cells**2, available_bytes()
    if available is None or needed <= available:
        return
    room = max(0.9 * available - fixed, 0)
    most = (np.sqrt(linear**2 + 4 * square * room) - linear) / (2 * square)
    advice = "Use a larger machine, or a smaller radius or band."
    if most >= 4:
        advice = f"Use at most {int(most)} regions."
        if side_arcsec is not None:
            # Larger cells lose more of their area over the region's edge.
            side = np.ceil(side_arcsec * np.sqrt(n_cells) / (np.sqrt(most) - 1.5))
            advice = f"Cells of {side:.0f} arcsec would fit."
    raise IXPEError(
        f"A map of {n_cells:,} cells needs about {needed / 1e9:.3g} GB of memory, but "
        f"{available / 1e9:.3g} GB is available. {advice}"
    )


@dataclass(frozen=True, eq=False)
class MappedObservation:
    """One observation's light. `plugin` is the map's own."""

    plugin: IXPELike
    imager: Imager
    intensity: Intensity


def _weights_at(datasets: Sequence[Dataset], plane: SkyPlane, east: Array, north: Array) -> Array:
    """Each observation's part in the flux at some points: its share of the time spent on them."""
    weights = []
    for dataset in datasets:
        own = reproject(east, north, plane, dataset.selected.observation.plane)
        grid = dataset.grid
        is_near = (grid.east[0] < own[0]) & (own[0] < grid.east[-1])
        is_near &= (grid.north[0] < own[1]) & (own[1] < grid.north[-1])
        # Just outside all regions, those that come closest must do.
        is_inside = dataset.selected.cuts.region.contains(*own)
        weights.append(dataset.live_times_s.sum() * (is_inside + 1e-3 * is_near + 1e-6))
    return np.divide(weights, np.sum(weights, axis=0))


def measure_cells(
    observations: Sequence[MappedObservation], layout: Layout, error: float | None, bar: tqdm
) -> CellValues:
    """With `error`, cells are joined until they reach it on q."""
    bar.set_description_str("Map: spectrum", refresh=False)
    datasets, groups, columns = [mapped.plugin.dataset for mapped in observations], [], []
    for index, mapped in enumerate(observations):
        light = mapped.intensity
        likelihood, fluxes = fit_spectrum(mapped.plugin, light, bar.update)
        groups.append(event_groups(likelihood, mapped.imager, light))
        where = on_plane(layout.pixels.plane, likelihood.dataset, light.east, light.north)
        share = _weights_at(datasets, layout.pixels.plane, *where)[index]
        columns.append((*where, light.point_source, share * fluxes))
    east, north, point_source, point_fluxes = map(np.concatenate, zip(*columns, strict=True))
    # All cells are numbered: the layout's, and then the point sources. Those with light are fitted.
    is_point, n_points = point_source >= 0, point_source.max() + 1
    cells = np.where(is_point, layout.n_cells + point_source, layout.cell_of(east, north))
    lit, fitted_cells = np.unique(cells, return_inverse=True)
    bar.set_description_str("Map: cells", refresh=False)
    bar.total = bar.n + len(lit) * len(observations) + 4
    own_cells = np.split(fitted_cells, np.cumsum([len(column[0]) for column in columns])[:-1])
    shares = [
        cell_shares(mapped.imager, mapped.intensity, own, labels, len(lit), bar.update)
        for mapped, own, labels in zip(observations, groups, own_cells, strict=True)
    ]
    mixing = Mixing(list(chain(*groups)), list(chain(*shares)))
    bar.set_description_str("Map: q and u", refresh=False)
    # Each cell's place in the fit, or -1.
    place = np.full(layout.n_cells + n_points, -1)
    place[lit] = np.arange(len(lit))
    if error is not None:
        counts, centres = mixing.counts(), layout.areas_and_centres()[1]
        centres = np.c_[centres, np.full((2, n_points), 1e9)][:, lit]
        distances = np.abs(centres[:, :, None] - centres[:, None]).sum(axis=0)
        touches = (distances < 1.5 * layout.pixels.pixel_arcsec) & (lit < layout.n_cells)
        labels = joined_to_reach(error, mixing.information(), centres, touches, counts)
        mixing, fitted_cells, place[lit] = mixing.merged(labels), labels[fitted_cells], labels
        layout, place = _joined(layout, place)
    rows = np.r_[place[: len(layout.names)], place[len(place) - n_points :]]
    information = mixing.information()
    is_diffuse = np.bincount(fitted_cells, is_point, len(mixing)) == 0
    is_measured, precision = measured_and_prior(information, is_diffuse)
    prior = observations[0].plugin.dataset.telescopes[0].priors.get(LEAKAGE_KEY)
    stokes, covariance, leakage = fit_stokes(mixing, precision, prior, bar.update)

    is_own = is_point | layout.inside(east, north)
    flux = np.bincount(fitted_cells, point_fluxes * is_own, len(mixing))
    # A cell's flux is taken as known to within itself, so that a dark one cannot spoil the rest.
    relative = inverse(
        mixing.products(group.chance**2 for group in mixing.groups) + np.eye(len(mixing))
    )
    centres = layout.areas_and_centres()[1]
    for number in range(n_points):
        is_its = point_source == number
        centres = np.c_[centres, np.average([east[is_its], north[is_its]], 1, point_fluxes[is_its])]
    pick = _picking(rows, len(mixing))
    return CellValues(
        layout,
        centres,
        pick @ mixing.counts(),
        pick @ flux,
        _transformed(pick, relative * np.outer(flux, flux)),
        (pick @ stokes.T).T,
        _transformed(sparse.block_diag([pick, pick], "csr"), covariance),
        pick @ is_measured > 0,
        leakage,
    )


def _picking(places: Array, size: int) -> sparse.csr_array:
    """Takes these entries of a vector, and 0 for a place of -1."""
    rows = np.flatnonzero(places >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), (len(places), size))


def _transformed(matrix: sparse.csr_array | Array, covariance: Array) -> Array:
    return np.asarray(matrix @ (matrix @ covariance).T)


def _joined(layout: Layout, place: Array) -> tuple[Layout, Array]:
    """With one cell for each place in the fit, and none for the squares that have no light."""
    used, labels = np.unique(np.r_[-1, place[: layout.n_cells]], return_inverse=True)
    labels = labels[1:] - 1
    names: Sequence[str] = [str(number) for number in range(1, len(used))]
    painted = np.where(layout.labels >= 0, labels[layout.labels], -1)
    joined = Layout(
        names, len(names), lambda x, y: labels[layout.cell_of(x, y)], layout.pixels, painted
    )
    return joined, np.r_[used[1:], place[layout.n_cells :]]


def smoothed(values: CellValues, sigma_arcsec: float) -> CellValues:
    """Each cell's q and u as the mean of those around it, by flux and a Gaussian.

    Point sources stay as they are, and so does the flux.
    """
    n_cells, weights = len(values.layout.names), np.eye(len(values.flux))
    east, north = values.centres[:, :n_cells]
    squares = (east - east[:, None]) ** 2 + (north - north[:, None]) ** 2
    weights[:n_cells, :n_cells] = np.exp(-0.5 * squares / sigma_arcsec**2) * values.flux[:n_cells]
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    covariance = _transformed(np.kron(np.eye(2), weights), values.covariance)
    # About this share of a cell's value comes from the prior, and it must be small.
    has_prior = np.tile(~values.is_measured, 2)
    drawn = np.kron(np.eye(2), weights) @ (values.covariance @ has_prior) / PRIOR_SIGMA**2
    errors = np.sqrt(np.diag(covariance))
    is_good = (np.abs(drawn) < _LARGEST_SHRINKAGE) & (errors < LARGEST_ERROR)
    is_measured = is_good.reshape(2, -1).all(axis=0) & (values.flux > 0)
    return replace(
        values, stokes=values.stokes @ weights.T, covariance=covariance, is_measured=is_measured
    )
