"""`polarization_map`: q and u in cells of the sky, with no model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astromodels import ExtendedSource, Model, PointSource, Powerlaw
from astropy import units
from astropy.coordinates import SkyCoord

from threeml_ixpe.analyses.maps.cells import (
    Layout,
    on_plane,
    pixels_over,
    region_cells,
    resampled,
    square_cells,
)
from threeml_ixpe.analyses.maps.deconvolution import CountImages, Imager
from threeml_ixpe.analyses.maps.intensity import IntensityFit
from threeml_ixpe.analyses.maps.measurement import (
    CellValues,
    MappedObservation,
    measure_cells,
    require_room,
    smoothed,
)
from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.io.regions.sky_plane import PixelGrid
from threeml_ixpe.likelihood.components.background import ARCSEC2_PER_ARCMIN2, SolarBackground
from threeml_ixpe.likelihood.corrections import Optics
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.model.shapes import PointCloud, SkyPoints, image_points
from threeml_ixpe.plugin.access import (
    fix_corrections,
    has_background,
    likelihood_of,
    n_events_of,
    plugins_of,
    settled_corrections,
)
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.prepare.splitting import PieceRegions, read_template
from threeml_ixpe.progress import progress
from threeml_ixpe.quantities import as_arcsec, as_radec
from threeml_ixpe.results.comparison import as_plugin
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.intervals import mdp99
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.results.sky_map import PolarizationMap
from threeml_ixpe.results.summary import band_of, table_of
from threeml_ixpe.typing import AngleLike, Array, EnergyRange, PathLike, PositionLike

_FLUX_UNIT = units.ph / units.s / units.cm**2
_NOT_MEASURED = "The cell has too little light of its own: its MDP99 would be above 100%."

_LEAST_CELL_ARCSEC = 5.0


def _after_trials(sigmas: Array, n_trials: int) -> Array:
    """That of the best of so many independent tests. Correlations only lower the cost."""
    log_single = intervals.log_chance(sigmas)
    with np.errstate(divide="ignore"):
        log_any = np.log(-np.expm1(n_trials * np.log1p(-np.exp(log_single))))
    log_any = np.where(log_single < -30, log_single + np.log(max(n_trials, 1)), log_any)
    return intervals.sigmas_of_log_chance(log_any)


def _results_of(values: CellValues, names: Sequence[str]) -> tuple[list[PolarizationResult], Array]:
    """With each cell's own significance."""
    own = np.flatnonzero(values.is_measured)
    pairs = np.column_stack([own, own + len(names)])
    (q, u), covariance = values.stokes[:, own], values.covariance[pairs[:, :, None], pairs[:, None]]
    local = np.full(len(names), np.nan)
    local[own] = intervals.significance(intervals.chi_square(q, u, covariance))
    columns = zip(
        own.tolist(),
        q.tolist(),
        u.tolist(),
        covariance,
        *(column.tolist() for column in intervals.degree_and_angle(q, u)),
        np.transpose(intervals.degree_interval(q, u, covariance)).tolist(),
        np.transpose(intervals.angle_interval(q, u, covariance)).tolist(),
        _after_trials(local[own], len(own)).tolist(),
        intervals.mdp99(covariance).tolist(),
        intervals.upper_limit(q, u, covariance).tolist(),
        strict=True,
    )
    results = [PolarizationResult(name, notes=(_NOT_MEASURED,)) for name in names]
    for index, x, y, matrix, degree, angle, degrees, angles, sigmas, mdp, limit in columns:
        found = PolarizationResult(
            names[index], x, y, matrix, degree, tuple(degrees), angle, tuple(angles), sigmas, mdp
        )
        results[index] = found if found.detected else replace(found, upper_limit=limit)
    return results, local


def _notes(
    plugin: IXPELike,
    imager: Imager,
    rate: float,
    leakage: tuple[float, float] | None,
    settings: dict[str, Any],
) -> list[str]:
    cells = (
        "your regions" if settings["side"] is None else f"squares of {settings['side']:g} arcsec"
    )
    if settings["mdp"]:
        cells += f", joined to reach an MDP99 of {100 * settings['mdp']:g}%"
    band = band_of([plugin])
    source = f"the template {settings['template']}" if settings["template"] else "the events"
    notes = [
        f"The band is {band[0]:g}-{band[1]:g} keV, and the cells are {cells}. The intensity is "
        f"from {source}, with the {plugin.dataset.telescopes[0].psf.name} PSF, over a photon "
        f"background of {rate:.2g} counts / (s arcmin^2) on each DU."
    ]
    if SolarBackground.is_in(plugin.dataset):
        notes.append("A solar background is fitted too, with its own light curve, q and u.")
    if leakage is not None:
        amplitude = "{:.2f} +- {:.2f}".format(*leakage)
        notes.append(f"The leakage's amplitude is fitted as {amplitude}; the errors include it.")
    if settings["smooth"]:
        notes.append(
            f"q and u are smoothed with a Gaussian of sigma {settings['smooth']:g} arcsec, so "
            "neighbouring cells are not independent."
        )
    if np.abs(imager.offsets).max() > 0.5:
        pairs = zip(plugin.dataset.detector_numbers, imager.offsets, strict=True)
        moves = "; ".join(f"DU{n} {east:+.1f}, {north:+.1f}" for n, (east, north) in pairs)
        notes.append(f"The images lie east and north of the map's sky by: {moves} arcsec.")
    return notes


def _count_image(datasets: Sequence[Dataset]) -> tuple[PixelGrid, Array]:
    """Of all together; NaN where none looked."""
    pixels = pixels_over(datasets)
    images = [(own, CountImages(own, slice(0, own.selected.shape[1]))) for own in datasets]
    counts = np.sum([resampled(pixels, own, image.counts.sum(axis=0)) for own, image in images], 0)
    is_seen = np.any([resampled(pixels, own, image.is_seen) for own, image in images], axis=0)
    return pixels, np.where(is_seen, counts, np.nan)


def make_map(
    values: CellValues,
    point_names: Sequence[str],
    observations: Sequence[MappedObservation],
    settings: dict[str, Any],
) -> PolarizationMap:
    """`settings` go into the table's meta."""
    plugin, imager = observations[0].plugin, observations[0].imager
    layout, dataset = values.layout, plugin.dataset
    results, local = _results_of(values, [*layout.names, *point_names])
    table = table_of(results, intervals.ONE_SIGMA)
    table.rename_column("component", "name")
    table.remove_column("notes")
    ra, dec = layout.pixels.plane.to_sky(*values.centres)
    leading = {
        "ra": ra * units.deg,
        "dec": dec * units.deg,
        "area": np.r_[layout.areas_and_centres()[0], np.zeros(len(point_names))] * units.arcsec**2,
        "measured": values.is_measured,
        "counts": values.counts,
        "intensity": values.flux * _FLUX_UNIT,
        "intensity_error": np.sqrt(np.diag(values.flux_covariance)) * _FLUX_UNIT,
    }
    table.add_columns(list(leading.values()), [1] * len(leading), list(leading))
    table.add_column(local, table.colnames.index("detected"), "local_significance")
    grid = dataset.grid
    band = band_of([plugin])
    exposure = dataset.live_times_s @ grid.exposed_area_arcsec2 / ARCSEC2_PER_ARCMIN2
    rate = plugin.expected_counts().get("background", 0.0) / exposure
    notes = _notes(plugin, imager, rate, values.leakage, settings)
    if len(observations) > 1:
        names = ", ".join(mapped.plugin.name for mapped in observations)
        notes.append(
            f"It combines {names}, whose counts are summed in the image. The figures above are "
            f"those of {plugin.name}."
        )
    table.meta |= {
        "energy_range": band.tolist(),
        "smooth": settings["smooth"] or 0.0,
        "comments": notes,
    }
    is_known = np.tile(values.is_measured, 2)
    return PolarizationMap(
        {result.name: result for result in results},
        table,
        (layout.pixels, layout.labels),
        _count_image([mapped.plugin.dataset for mapped in observations]),
        np.where(np.outer(is_known, is_known), values.covariance, np.nan),
        tuple(notes),
    )


def polarization_map(
    plugin: IXPELike | AnalysisLike,
    cell: AngleLike = 30,
    *,
    regions: PieceRegions | None = None,
    mdp: float | None = None,
    energy_range: EnergyRange | None = None,
    smooth: AngleLike | None = None,
    template: PathLike | None = None,
    point_sources: Iterable[PositionLike] | Mapping[str, PositionLike] | SkyCoord = (),
    center: PositionLike | None = None,
    background_rate: float | None = None,
) -> PolarizationMap:
    """Fit q and u in cells of the sky, corrected for the PSF and for polarization leakage.

    It needs no model: the intensity is deconvolved from the events. Each event has the weights of
    the plugin's likelihood. The plugin's region should hold some empty sky, for the background.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        It is left as it is, and its model is not used. Several IXPE plugins give one map.
    cell : float or Quantity
        The side of square cells, in arcsec. Errors grow quickly below about 25.
    regions : path, list or mapping from name to region, optional
        Your own cells in place of squares, as for `split_template`.
    mdp : float, optional
        Join the squares until each cell's MDP99 is at most this fraction.
    energy_range : (float, float), optional
        keV, within the plugin's.
    smooth : float or Quantity, optional
        The sigma, in arcsec, of a Gaussian with which q and u are then smoothed.
    template : path, optional
        A FITS image of the sky, as from `chandra_template`, for the structure within each cell.
    point_sources : list of (ra, dec), SkyCoord, or mapping from name to position
        Each gets a row of its own, and its light is kept out of the cells.
    center : (ra, dec) in degrees or SkyCoord, optional
        The middle of one square; by default that of the plugin's region.
    background_rate : float, optional
        The photon background in the band, in counts / (s arcmin^2) on one DU, for a source that
        fills the region. By default it is fitted.

    Returns
    -------
    PolarizationMap
        It prints as a table, and has ``to_table()``, ``write()`` and ``plot()``.

    Examples
    --------
    >>> sky_map = polarization_map(IXPELike("map", data, radius=100), cell=60)
    >>> sky_map["e0n0"].detected
    True
    """
    side, sigma = as_arcsec(cell, "cell"), None if smooth is None else as_arcsec(smooth, "smooth")
    _check_options(side, regions, mdp, sigma, background_rate)
    plugins = plugins_of(plugin) or [as_plugin(plugin)]
    plugins.sort(key=n_events_of, reverse=True)
    datasets = [plugin.dataset for plugin in plugins]
    layout = _layout(datasets, side, regions, center)
    named = _point_sources(datasets, point_sources, layout)
    require_room(datasets, layout.n_cells + len(named), side if regions is None else None)
    with progress("Map: intensity", unit=" steps") as bar:
        options = layout, named, template, energy_range, background_rate, bar.update
        mapped = [_deconvolved(plugin, *options) for plugin in plugins]
        error = None if mdp is None else mdp / float(mdp99(np.eye(2)))
        values = measure_cells(mapped, layout, error, bar)
    settings = {
        "side": None if regions is not None else side,
        "mdp": mdp,
        "smooth": sigma,
        "template": template,
    }
    return make_map(
        values if sigma is None else smoothed(values, sigma), list(named), mapped, settings
    )


def _deconvolved(
    plugin: IXPELike,
    layout: Layout,
    named: dict[str, tuple[float, float]],
    template: PathLike | None,
    energy_range: EnergyRange | None,
    background_rate: float | None,
    on_step: Callable[[], object],
) -> MappedObservation:
    places = [_place_in(plugin.dataset, radec) for radec in named.values()]
    numbers = np.flatnonzero([place is not None for place in places])
    points = np.reshape([place for place in places if place is not None], (-1, 2))
    image = None if template is None else _template_points(plugin.dataset, template)
    corrections, aligns = settled_corrections(plugin)
    own = plugin.subset(plugin.name, energy_range=energy_range)
    optics = corrections.optics if image is None else _aligned_optics(own, image, named)
    imager = Imager(own.dataset, corrections.values, np.array(optics)[:, 1:])
    if background_rate is None and not has_background(own):
        background_rate = 0.0

    def cell_of(east: Array, north: Array) -> Array:
        return layout.cell_of(*on_plane(layout.pixels.plane, own.dataset, east, north))

    intensity = IntensityFit(imager, image, cell_of, points, aligns, on_step).run(background_rate)
    intensity = replace(intensity, point_source=np.r_[numbers, -1][intensity.point_source])
    own.fix_psf_blur(imager.blur_arcsec)
    own.fix_pointing_offsets(dict(zip(own.dataset.detector_numbers, imager.offsets, strict=True)))
    fix_corrections(own)
    return MappedObservation(own, imager, intensity)


def _check_options(
    side: float,
    regions: PieceRegions | None,
    mdp: float | None,
    sigma: float | None,
    rate: float | None,
) -> None:
    if side < _LEAST_CELL_ARCSEC:
        raise IXPEError(f"cell is a side in arcsec, at least {_LEAST_CELL_ARCSEC:g}; got {side:g}.")
    if mdp is not None and (regions is not None or not 0 < mdp < 1):
        raise IXPEError(
            f"mdp is a fraction such as 0.1, and joins squares, not regions; got {mdp}."
        )
    if sigma is not None and not sigma > 0:
        raise IXPEError(f"smooth is a Gaussian's sigma in arcsec, above 0; got {sigma:g}.")
    if rate is not None and not 0 <= rate < np.inf:
        raise IXPEError(
            f"{Option('background_rate')} is in counts / (s arcmin^2), such as 0.001; got {rate}."
        )


def _layout(
    datasets: Sequence[Dataset],
    side: float,
    regions: PieceRegions | None,
    center: PositionLike | None,
) -> Layout:
    dataset = datasets[0]
    east, north = np.reshape(dataset.selected.cuts.region.bounds, (2, 2)).mean(axis=1)
    if center is not None:
        east, north = dataset.selected.observation.plane.to_plane(*as_radec(center))
    middle = float(east), float(north)
    return (
        square_cells(datasets, side, middle)
        if regions is None
        else region_cells(datasets, regions, middle)
    )


def _place_in(dataset: Dataset, radec: tuple[float, float]) -> Array | None:
    """East and north; None beyond the region's bounds."""
    place = np.array(dataset.selected.observation.plane.to_plane(*radec))
    low, high = np.reshape(dataset.selected.cuts.region.bounds, (2, 2)).T
    return place if ((low <= place) & (place <= high)).all() else None


def _point_sources(
    datasets: Sequence[Dataset],
    given: Iterable[PositionLike] | Mapping[str, PositionLike] | SkyCoord,
    layout: Layout,
) -> dict[str, tuple[float, float]]:
    """RA and Dec by name."""
    if not isinstance(given, Mapping):
        listed: Sequence = (
            [given] if isinstance(given, SkyCoord) and given.isscalar else list(given)
        )
        if len(listed) == 2 and not isinstance(listed[0], SkyCoord) and np.ndim(listed[0]) == 0:
            listed = [listed]
        given = {f"point{number}": place for number, place in enumerate(listed, 1)}
    named = {str(name): as_radec(place, f"point source {name}") for name, place in given.items()}
    for name, radec in named.items():
        if name in layout.names:
            raise IXPEError(f"A cell and a point source are both named {name!r}. Rename one.")
        if all(_place_in(dataset, radec) is None for dataset in datasets):
            raise IXPEError(
                f"Point source {name} at {named[name]} lies outside the plugin's region "
                f"({datasets[0].selected.cuts.region.description}). Give ICRS degrees, or leave "
                "it out."
            )
    return named


def _template_points(dataset: Dataset, template: PathLike) -> SkyPoints:
    path = Path(template).expanduser()
    points = image_points(
        *read_template(path), dataset.selected.observation.plane, dataset.grid.field
    )
    if not len(points.flux):
        raise IXPEError(f"{path} has no light near the plugin's region. Check its coordinates.")
    return SkyPoints(points.east, points.north, points.flux / points.flux.sum())


def _aligned_optics(
    plugin: IXPELike, template: SkyPoints, named: dict[str, tuple[float, float]]
) -> list[Optics]:
    """A template has its own astrometry, so the plugin lays it on the image like any model."""
    shape = PointCloud()
    shape.points = template
    points = [
        PointSource(f"point{i}", *place, Powerlaw())
        for i, place in enumerate(named.values())
        if _place_in(plugin.dataset, place) is not None
    ]
    plugin.set_model(Model(ExtendedSource("template", shape, Powerlaw()), *points))
    likelihood = likelihood_of(plugin)
    likelihood.update()
    return likelihood.corrections.optics
