"""Split a template into sources with their own polarizations, to map them in a single fit."""

import copy
import logging
import os
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astromodels import (
    ExtendedSource,
    Function1D,
    Line,
    Log_uniform_prior,
    Powerlaw,
    SpatialTemplate_2D,
    Uniform_prior,
)
from astromodels.functions.function import CompositeFunction, Function
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from regions import Regions
from scipy.spatial import KDTree

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.io.fits_tables import open_with_astropy
from threeml_ixpe.io.regions.region import make_region_in
from threeml_ixpe.io.regions.shapes import Combination, Shape
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.prepare.chandra_files import write_template
from threeml_ixpe.quantities import as_arcsec, as_radec
from threeml_ixpe.typing import AngleLike, Array, PathLike, PositionLike, RegionLike

log = logging.getLogger(__name__)

_MAX_PIECES = 400
_MAX_CELLS = 20_000
_FREEDOMS = ("free", "linked", "fixed")
_REST = "rest"

#: Regions to split by: numbered from 1, or under the labels of a mapping.
PieceRegions: TypeAlias = RegionLike | Iterable[RegionLike] | Mapping[str, RegionLike]


def split_template(
    template: PathLike,
    folder: PathLike,
    *,
    regions: PieceRegions | None = None,
    grid: AngleLike | None = None,
    center: PositionLike | None = None,
    spectrum: Function | None = None,
    fluxes: str = "free",
    spectral_parameters: str = "linked",
    min_share: float = 0.005,
    name: str = "nebula",
    overwrite: bool = False,
) -> list[ExtendedSource]:
    """Split a template into extended sources, each with its own `stokes` and spectrum.

    Each pixel goes to exactly one piece, so at the start the pieces add up to `spectrum` times the
    normalized template. Put them all in one model: ``Model(*pieces, pulsar)``.

    Parameters
    ----------
    template, folder : path
        A FITS image, and where to write the pieces. A saved model refers to the files there.
    regions : path, list or mapping from label to region, optional
        DS9 files or `regions` objects, in sky coordinates. A single file gives a piece for each
        shape. The first takes any overlap, and what is left becomes the piece ``rest``.
    grid : float or Quantity, optional
        In place of `regions`, the side of square cells in arcsec. The piece ``e1s2`` is one cell
        east and two south of `center`.
    center : (ra, dec) in degrees or SkyCoord, optional
        The middle of one cell; by default the template's centroid.
    spectrum : astromodels function, optional
        The spectrum of the whole template; by default a power law. Each piece gets a copy, scaled
        to its share of the flux.
    fluxes, spectral_parameters : {"free", "linked", "fixed"}
        For the normalizations, and for the other parameters that are free in `spectrum`. Linked
        ones follow the brightest piece's; linked fluxes keep the template's proportions.
    min_share : float
        A cell, or the rest, with a smaller share of the flux is merged into the nearest piece.
    name : str
        The sources are called ``<name>_<label>``.
    overwrite : bool
        Replace pieces of the same name in `folder`.

    Returns
    -------
    list of ExtendedSource
        One for each piece, starting unpolarized.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> wcs = data.plane.wcs(10.0, (5.5, 5.5))
    >>> fits.writeto("nebula.fits", np.ones((10, 10)), wcs.to_header())
    >>> pieces = split_template("nebula.fits", "pieces", grid=40)
    >>> len(pieces), pieces[4].name
    (9, 'nebula_e0n0')
    """
    if (regions is None) == (grid is None) or (center is not None and grid is None):
        raise IXPEError("Give either regions, or grid (a cell's side in arcsec) and its center.")
    for option, value in (("fluxes", fluxes), ("spectral_parameters", spectral_parameters)):
        if value not in _FREEDOMS:
            raise IXPEError(f"{option} must be one of {_FREEDOMS}; got {value!r}.")
    if not 0 <= min_share < 1:
        raise IXPEError(f"min_share is a fraction of the flux, below 1; got {min_share}.")
    target, origin = refuse_existing(folder, overwrite).absolute(), Path(template).expanduser()
    whole = Powerlaw(K=1e-2, index=-2.0) if spectrum is None else spectrum
    norms = _normalizations(whole)

    image, wcs = read_template(origin)
    rows, columns = np.nonzero(image)
    flux = image[rows, columns] / image.sum()
    sky = wcs.pixel_to_world(columns, rows).icrs
    middle = wcs.pixel_to_world(flux @ columns, flux @ rows)
    plane = SkyPlane(*as_radec(middle if center is None else center))
    points = np.column_stack(plane.to_plane(sky.ra.deg, sky.dec.deg))
    # `owner` is the index of each pixel's piece.
    if regions is not None:
        labels, owner = _by_regions(regions, plane, points, flux, min_share)
    else:
        labels, owner = _by_grid(_cell_arcsec(grid, wcs), points, flux, min_share)
    names = _source_names(name, labels)
    if any((target / f"{label}.fits").resolve() == origin.resolve() for label in names):
        raise IXPEError(f"A piece would replace {origin}. Choose another folder or name.")

    shares = np.bincount(owner, flux)
    with written_whole(target, overwrite) as draft:
        draft.mkdir()
        for index, label in enumerate(names):
            piece, own = np.zeros_like(image), (rows[owner == index], columns[owner == index])
            piece[own] = image[own]
            cards = {"SHARE": (shares[index], "of the whole template's flux")}
            write_template(draft / f"{label}.fits", piece, wcs, cards)
    sources = [
        ExtendedSource(
            label,
            SpatialTemplate_2D(fits_file=str(target / f"{label}.fits")),
            _scaled(whole, norms, share),
            polarization=stokes(),
        )
        for label, share in zip(names, shares, strict=True)
    ]
    _constrain(sources, shares, norms, fluxes, spectral_parameters)
    return sources


def read_template(path: Path) -> tuple[Array, WCS]:
    """A FITS image of the sky, checked."""
    with open_with_astropy(path) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.data is not None), hdus[0])
        wcs = WCS(hdu.header)
        if np.ndim(hdu.data) != 2 or not wcs.is_celestial:
            raise IXPEError(f"{path} must hold a two-dimensional image with a celestial WCS.")
        image = np.array(hdu.data, float)
    for bad, kind in ((~np.isfinite(image), "NaN or infinite"), (image < 0, "negative")):
        if bad.any():
            raise IXPEError(f"{path} has {bad.sum()} {kind} pixels. Set them to zero.")
    if not image.any():
        raise IXPEError(f"{path} is zero everywhere.")
    return image, wcs


def _source_names(name: str, labels: list[str]) -> list[str]:
    names = [f"{name}_{label}" for label in labels]
    if len(names) > _MAX_PIECES:
        raise IXPEError(f"{len(names)} pieces are too many; the limit is {_MAX_PIECES}.")
    if bad := [label for label in names if not label.isidentifier()]:
        raise IXPEError(f"{bad[0]!r} cannot name a source. Use letters, digits and underscores.")
    if len({label.lower() for label in names}) < len(names):
        raise IXPEError(f"The labels {labels} must differ, and {_REST!r} is taken by what is left.")
    return names


def region_masks(regions: PieceRegions, plane: SkyPlane, points: Array) -> dict[str | int, Array]:
    """For each region's label, which of the points it contains."""
    if isinstance(regions, str | os.PathLike):
        whole = make_region_in(plane, None, regions)
        inside = whole.contains(*points.T)
        shapes = enumerate(_included_shapes(whole.shape), start=1)
        return {number: inside & shape.contains(*points.T) for number, shape in shapes}
    labelled: Iterable[tuple[str | int, RegionLike]]
    if isinstance(regions, Mapping):
        labelled = regions.items()
    else:
        labelled = enumerate(regions if isinstance(regions, Iterable | Regions) else [regions], 1)
    return {label: make_region_in(plane, None, one).contains(*points.T) for label, one in labelled}


def _included_shapes(shape: Shape) -> tuple[Shape, ...]:
    """The shapes that a region file lists, without its exclusions."""
    if isinstance(shape, Combination) and shape.rule == "and":
        shape = shape.parts[0]  # the other parts are the exclusions
    return shape.parts if isinstance(shape, Combination) and shape.rule == "or" else (shape,)


def _by_regions(
    regions: PieceRegions, plane: SkyPlane, points: Array, flux: Array, min_share: float
) -> tuple[list[str], Array]:
    masks = region_masks(regions, plane, points)
    if not masks:
        raise IXPEError("regions is empty. Give at least one.")
    owner = np.full(len(flux), len(masks))
    for index, (label, inside) in enumerate(masks.items()):
        own = inside & (owner == len(masks))
        if not own.any():
            cause = "earlier regions cover it" if inside.any() else "check its coordinates"
            raise IXPEError(f"Region {label} gets none of the template's flux: {cause}.")
        if (inside & ~own).any():
            log.info("Region %s leaves its overlap to earlier regions", label)
        owner[own] = index
    labels, rest = [str(label) for label in masks], owner == len(masks)
    if rest.any() and flux[rest].sum() >= min_share:
        return [*labels, _REST], owner
    if rest.any():
        log.info("%.2g of the flux is in no region, and joins the nearest", flux[rest].sum())
        owner[rest] = owner[~rest][KDTree(points[~rest]).query(points[rest])[1]]
    return labels, owner


def _cell_arcsec(grid: AngleLike, wcs: WCS) -> float:
    side, smallest = as_arcsec(grid, "grid"), max(3600 * proj_plane_pixel_scales(wcs).max(), 5.0)
    if side < smallest * (1 - 1e-6):
        raise IXPEError(f"grid is a cell's side, at least {smallest:.3g} arcsec here; got {grid}.")
    return side


def _by_grid(side: float, points: Array, flux: Array, min_share: float) -> tuple[list[str], Array]:
    # The nudge sends a whole line of pixels that lies on a border to the same side.
    cells, owner = np.unique(np.floor(points / side + 0.5001), axis=0, return_inverse=True)
    owner = owner.ravel()
    if len(cells) > _MAX_CELLS:
        raise IXPEError(f"A grid of {side:g} arcsec has {len(cells)} cells. Make them larger.")
    shares = np.bincount(owner, flux)
    centroids = np.column_stack([np.bincount(owner, flux * axis) / shares for axis in points.T])
    # Merge the faintest cell into its nearest neighbour until none is too faint.
    merged_into, remaining = np.arange(len(cells)), np.arange(len(cells))
    while len(remaining) > 1 and shares[faint := remaining[shares[remaining].argmin()]] < min_share:
        remaining = remaining[remaining != faint]
        near = remaining[np.hypot(*(centroids[remaining] - centroids[faint]).T).argmin()]
        pair = [near, faint]
        centroids[near] = np.average(centroids[pair], axis=0, weights=shares[pair])
        shares[near] += shares[faint]
        merged_into[merged_into == faint] = near
    if merged := len(cells) - len(remaining):
        log.info("%d cells with under %g of the flux joined their neighbours", merged, min_share)
    labels = [
        f"{'ew'[int(east < 0)]}{abs(east):.0f}{'ns'[int(north < 0)]}{abs(north):.0f}"
        for east, north in cells[remaining]
    ]
    return labels, np.searchsorted(remaining, merged_into[owner])


def _normalizations(spectrum: Function) -> tuple[str, ...]:
    """The fewest parameters that scale the spectrum: one, or one for each term of a sum."""
    if not isinstance(spectrum, Function1D | CompositeFunction):
        raise IXPEError("spectrum must be an astromodels function of energy, such as Powerlaw().")
    parameters = spectrum.parameters
    if any(parameter.has_auxiliary_variable for parameter in parameters.values()):
        raise IXPEError("spectrum has linked parameters. Split first, then link the pieces'.")
    flagged = [key for key, parameter in parameters.items() if parameter.is_normalization]
    flagged.sort(key=lambda key: not parameters[key].free)
    energies = np.geomspace(1, 12, 200) * model_energy_per_kev()
    half = 0.5 * np.asarray(_scaled(spectrum, (), 1.0)(energies))
    for count in range(1, len(flagged) + 1):
        for keys in combinations(flagged, count):
            if np.allclose(_scaled(spectrum, keys, 0.5)(energies), half, rtol=1e-9, atol=0):
                return keys
    raise IXPEError(f"The spectrum {spectrum.name} has no normalization by which to share it out.")


def _scaled(spectrum: Function, norms: tuple[str, ...], share: float) -> Function:
    scaled = copy.deepcopy(spectrum)
    for norm in (scaled.parameters[key] for key in norms):
        (low, high), value, prior = norm.bounds, norm.value * share, norm.prior
        if low is not None and low > 0:
            norm.min_value = low * share
        norm.value = value
        if high is not None and high > 0:
            norm.max_value = high * share
        norm.delta *= share
        if type(prior) in (Uniform_prior, Log_uniform_prior):
            low, high = prior.lower_bound.value * share, prior.upper_bound.value * share
            norm.prior = type(prior)(lower_bound=low, upper_bound=high)
        elif prior is not None:
            norm.prior = None  # It cannot be rescaled, so the user must set one for each piece.
    return scaled


def _constrain(
    sources: list[ExtendedSource], shares: Array, norms: tuple[str, ...], fluxes: str, others: str
) -> None:
    """Free, fix or link the pieces' spectral parameters. Links go to the brightest piece."""
    spectra = [source.spectrum.main.shape for source in sources]
    brightest = spectra[shares.argmax()]
    keys = [
        key for key, parameter in brightest.parameters.items() if parameter.free or key in norms
    ]
    for key in keys:
        freedom = fluxes if key in norms else others
        for spectrum, share in zip(spectra, shares, strict=True):
            parameter = spectrum.parameters[key]
            parameter.free = freedom != "fixed"
            if freedom == "linked" and spectrum is not brightest:
                law = Line(a=0.0, b=share / shares.max() if key in norms else 1.0)
                law.a.fix = law.b.fix = True
                parameter.add_auxiliary_variable(brightest.parameters[key], law)
