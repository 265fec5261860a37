"""`PolarizationMap`: what `polarization_map` found, as rows, a table, files and a figure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.components.background import ARCSEC2_PER_ARCMIN2
from threeml_ixpe.mapping.deconvolution import CountImages
from threeml_ixpe.mapping.imager import Imager
from threeml_ixpe.mapping.measurement import CellValues, MappedObservation
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.polarimetry import intervals
from threeml_ixpe.polarimetry.result import PolarizationResult, cells_of
from threeml_ixpe.polarimetry.text import PrintedTable
from threeml_ixpe.regions.pixel_grid import PixelGrid
from threeml_ixpe.results.map_files import write_map
from threeml_ixpe.results.plots.vectors import Vector, plot_vectors
from threeml_ixpe.results.summary import band_of, table_of
from threeml_ixpe.typing import Array, PathLike

_FLUX_UNIT = units.ph / units.s / units.cm**2
_MOST_PRINTED = 25
_NOT_MEASURED = "The cell has too little light of its own: its MDP99 would be above 100%."


@dataclass(frozen=True, eq=False, repr=False)
class PolarizationMap(PrintedTable, Mapping[str, PolarizationResult]):
    """A `PolarizationResult` for each cell and each known point source, by name.

    The square "e1s2" is one cell east and two south of the centre. Each `significance`, and so
    `detected`, allows for the number of cells. A cell that is not measured has NaN throughout.

    Attributes
    ----------
    covariance : ndarray, shape (2 n, 2 n)
        Of all n rows' q and then their u, in the order of the table. Neighbours share photons, and
        so are anticorrelated.
    notes : tuple of str
        The band, the cells, any smoothing, and what else was assumed.

    Examples
    --------
    >>> sky_map = polarization_map(IXPELike("map", data, radius=100), cell=60)
    >>> sky_map.covariance.shape == (2 * len(sky_map), 2 * len(sky_map))
    True
    """

    _results: dict[str, PolarizationResult]
    _table: Table
    _cell_image: tuple[PixelGrid, Array]
    _count_image: tuple[PixelGrid, Array]
    covariance: Array
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> PolarizationResult:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_table(self) -> Table:
        """The map as a table.

        Returns
        -------
        astropy.table.Table
            A row for each cell and point source. `intensity` is its photon flux in the band, and
            degrees are fractions. `local_significance` is for the cell alone.

        Examples
        --------
        >>> table = polarization_map(IXPELike("map", data, radius=100), cell=60).to_table()
        >>> table[table["measured"]].write("map.ecsv")
        """
        return self._table.copy()

    def write(self, path: PathLike, *, magnetic: bool = False, overwrite: bool = False) -> Path:
        """Write a FITS file of images, table and covariance, and beside it a DS9 file of vectors.

        Parameters
        ----------
        path : path
            Of the FITS file. The other gets the ending ``.reg``.
        magnetic : bool
            Turn the DS9 file's vectors by 90 degrees. The FITS file always has the electric vector.
        overwrite : bool

        Returns
        -------
        pathlib.Path
            That of the FITS file.

        Examples
        --------
        >>> path = polarization_map(IXPELike("map", data, radius=100), cell=60).write("map.fits")
        """
        images = self._cell_image, self._count_image
        return write_map(
            path, self._table, *images, self.covariance, self._vectors(), magnetic, overwrite
        )

    def plot(
        self, *, magnetic: bool = False, least_sigma: float = 2.0, ax: Axes | None = None
    ) -> Figure:
        """Draw the vectors on the count image.

        Parameters
        ----------
        magnetic : bool
            Turn them by 90 degrees, to the magnetic field of synchrotron light.
        least_sigma : float
            A cell whose own significance is lower gets a dot.
        ax : Axes, optional
            WCS axes that already show an image, from Chandra say, get the vectors alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sky_map = polarization_map(IXPELike("map", data, radius=100), cell=60)
        >>> sky_map.plot(magnetic=True).savefig("map.png")
        """
        (pixels, counts), smooth = self._count_image, self._table.meta["smooth"]
        remark = f'smoothed with $\\sigma$ = {smooth:g}"' if smooth else ""
        return plot_vectors(
            self._vectors(),
            pixels.as_image(counts),
            pixels.wcs(),
            magnetic,
            least_sigma,
            ax,
            remark,
        )

    def _vectors(self) -> list[Vector]:
        rows = self._table[self._table["measured"]]
        return [
            Vector(row["ra"], row["dec"], self[row["name"]], row["local_significance"])
            for row in rows
        ]

    def _shown(self) -> Table:
        rows = self._table[self._table["measured"]]
        return rows[np.argsort(-rows["local_significance"])][:_MOST_PRINTED]

    def _cells(self) -> list[list[str]]:
        headings = ["", "RA", "Dec", *list(cells_of(PolarizationResult("")))[:-1], "alone"]
        return [headings] + [
            [
                row["name"],
                f"{row['ra']:.4f}",
                f"{row['dec']:+.4f}",
                *list(cells_of(self[row["name"]]).values())[:-1],
                f"{row['local_significance']:.1f} sigma",
            ]
            for row in self._shown()
        ]

    def _footnotes(self) -> list[str]:
        n_measured, n_shown = int(self._table["measured"].sum()), len(self._shown())
        shown = "" if n_shown == n_measured else f" The {n_shown} most significant are shown."
        return [
            f"{n_measured} of {len(self)} cells are measured, and {self._table['detected'].sum()} "
            f"are detected at 99%, allowing for that number.{shown}",
            *self.notes,
        ]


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
        *(each.tolist() for each in intervals.degree_and_angle(q, u)),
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
    plugin: IXPELike, imager: Imager, band: Array, rate: float, settings: dict[str, Any]
) -> list[str]:
    cells = (
        "your regions" if settings["side"] is None else f"squares of {settings['side']:g} arcsec"
    )
    if settings["mdp"]:
        cells += f", joined to reach an MDP99 of {100 * settings['mdp']:g}%"
    source = f"the template {settings['template']}" if settings["template"] else "the events"
    notes = [
        f"The band is {band[0]:g}-{band[1]:g} keV, and the cells are {cells}. The intensity is "
        f"from {source}, with the {plugin.dataset.telescopes[0].psf.name} PSF, over a photon "
        f"background of {rate:.2g} counts / (s arcmin^2) on each DU."
    ]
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


def make_map(
    values: CellValues,
    point_names: Sequence[str],
    observations: Sequence[MappedObservation],
    settings: dict[str, Any],
) -> PolarizationMap:
    """The count image is the first observation's. `settings` go into the table's meta."""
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
    channels, grid = dataset.selected.cuts.channels, dataset.grid
    band = band_of([plugin])
    exposure = dataset.live_times_s @ grid.exposed_area_arcsec2 / ARCSEC2_PER_ARCMIN2
    notes = _notes(
        plugin, imager, band, plugin.expected_counts().get("background", 0.0) / exposure, settings
    )
    if len(observations) > 1:
        notes.append(
            f"It combines {', '.join(each.plugin.name for each in observations)}. The count image, "
            f"and the figures above, are of {plugin.name}."
        )
    table.meta |= {
        "energy_range": band.tolist(),
        "smooth": settings["smooth"] or 0.0,
        "comments": notes,
    }
    is_known = np.tile(values.is_measured, 2)
    counts = CountImages(dataset, slice(0, len(channels)))
    image = np.where(counts.is_seen, counts.counts.sum(axis=0), np.nan).ravel()
    return PolarizationMap(
        {result.name: result for result in results},
        table,
        (layout.pixels, layout.labels),
        (PixelGrid(layout.pixels.plane, *grid.origin[:2], PIXEL_ARCSEC, grid.shape), image),
        np.where(np.outer(is_known, is_known), values.covariance, np.nan),
        tuple(notes),
    )
