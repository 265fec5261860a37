"""`PolarizationMap`: what `polarization_map` found, as rows, a table, files and a figure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.io.fits_writing import header_text
from threeml_ixpe.io.regions.sky_plane import PixelGrid
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.results.plots.vectors import Vector, arcsec_per_degree, plot_vectors
from threeml_ixpe.results.polarimetry.result import PolarizationResult, PrintedTable, cells_of
from threeml_ixpe.typing import Array, PathLike

_IMAGES = (
    "q",
    "u",
    "q_error",
    "u_error",
    "degree",
    "angle",
    "significance",
    "local_significance",
    "mdp99",
)
_LEAST_SIGMA = 2.0

_MOST_PRINTED = 25


def _hdus(
    table: Table, cells: tuple[PixelGrid, Array], counts: tuple[PixelGrid, Array], covariance: Array
) -> fits.HDUList:
    pixels, labels = cells

    def image(name: str, values: Array, unit: str = "", grid: PixelGrid = pixels) -> fits.ImageHDU:
        hdu = fits.ImageHDU(grid.as_image(values), grid.wcs().to_header(), name.upper())
        hdu.header["BUNIT"] = unit
        return hdu

    def painted(values: Array) -> Array:
        return np.where(labels >= 0, np.asarray(values)[labels], np.nan).astype(np.float32)

    brightness = image(
        "i",
        painted(table["intensity"] / np.maximum(table["area"], 1e-9)),
        "photon s-1 cm-2 arcsec-2",
    )
    primary = fits.PrimaryHDU(brightness.data, brightness.header)
    primary.header["POLCCONV"] = "IAU", "angles run from north through east"
    primary.header["E_MIN"], primary.header["E_MAX"] = (
        (energy, "[keV]") for energy in table.meta["energy_range"]
    )
    primary.header["SMOOTH"] = table.meta["smooth"], "[arcsec] sigma of the smoothing of q and u"
    for note in table.meta["comments"]:
        primary.header.add_comment(header_text(note))
    rows = table.copy()
    rows.meta.clear()
    rows["name"] = list(map(header_text, rows["name"]))
    listed = fits.table_to_hdu(rows)
    listed.name = "CELLS"
    matrix = fits.ImageHDU(covariance, name="COVARIANCE")
    matrix.header.add_comment("Of the q of all rows of CELLS, and then of their u.")
    return fits.HDUList(
        [
            primary,
            *(image(name, painted(table[name]), str(table[name].unit or "")) for name in _IMAGES),
            image("row", (labels + 1).astype(np.int32)),
            image("counts", counts[1].astype(np.float32), "count", counts[0]),
            listed,
            matrix,
        ]
    )


def _region_text(vectors: Sequence[Vector], width_arcsec: float, magnetic: bool) -> str:
    shown = [vector for vector in vectors if vector.sigma >= _LEAST_SIGMA]
    scale = arcsec_per_degree(vectors, shown, width_arcsec)
    lines = [
        "# Region file format: DS9 version 4.1",
        f"# {'Magnetic' if magnetic else 'Electric'} vectors above {_LEAST_SIGMA:g} sigma.",
        f"# A degree of 10% is {scale / 10:.1f} arcsec long. Thicker is more significant.",
        "global color=green",
        "icrs",
    ]
    for vector in shown:
        ra, dec = vector.ends(vector.result.angle + 90 * magnetic, scale * np.array([-1, 1]))
        ends = ",".join(f"{degrees:.7f}" for degrees in (ra[0], dec[0], ra[1], dec[1]))
        lines.append(f"line({ends}) # line=0 0 width={vector.weight}")
    return "\n".join(lines) + "\n"


def write_map(
    path: PathLike,
    table: Table,
    cells: tuple[PixelGrid, Array],
    counts: tuple[PixelGrid, Array],
    covariance: Array,
    vectors: Sequence[Vector],
    magnetic: bool,
    overwrite: bool,
) -> Path:
    """Both files or neither. Returns the path of the FITS file."""
    target = refuse_existing(path, overwrite)
    if target.suffix == ".reg" or not target.name:
        raise IXPEError(f"{target} is to be the map's FITS file. Give a name such as map.fits.")
    beside = (target.with_suffix("") if target.suffix == ".gz" else target).with_suffix(".reg")
    width = counts[0].shape[1] * counts[0].pixel_arcsec
    with written_whole(beside, overwrite) as text, written_whole(target, overwrite) as draft:
        text.write_text(_region_text(vectors, width, magnetic))
        _hdus(table, cells, counts, covariance).writeto(draft, checksum=True)
    return target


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

    @with_checked_switches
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

    @with_checked_switches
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
