"""An aperture's I, Q and U spectra and their responses, as XSPEC reads them (OGIP/92-007)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from threeml_ixpe.analyses.estimators.sample import Sample
from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, N_CHANNELS
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.instrument.calibration import wing_excess
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC
from threeml_ixpe.instrument.psf import Wings
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.instrument.weighted_response import WeightedResponse
from threeml_ixpe.io.event_files.writing import observation_cards
from threeml_ixpe.io.fits_writing import safe_header
from threeml_ixpe.likelihood.imaging import basis_images, convolved, psi_averaged
from threeml_ixpe.likelihood.sky_grid import make_grid
from threeml_ixpe.typing import Array

_CHANNELS = {"DETCHANS": N_CHANNELS, "CHANTYPE": "PI"}


def for_effective_counts(weighted: WeightedResponse) -> Response:
    """The alpha075 set, for weighted sums that are scaled to the effective number of events."""
    sums, scale = weighted.as_response(), weighted.mean * (1 + weighted.relative_variance)
    return replace(
        sums, area_cm2=sums.area_cm2 / scale, modulated_area_cm2=sums.modulated_area_cm2 / scale
    )


def _share_of_point(sample: Sample, part: SelectedEvents, place_arcsec: Array) -> Array:
    """Of a point source's counts, those in the part's region; shape (detectors, true energies)."""
    grid, shares = make_grid(part.cuts.region, sample.telescopes), []
    point = place_arcsec[:1], place_arcsec[1:], np.ones(1)
    for telescope, weights in zip(sample.telescopes, grid.weights, strict=True):
        energies, wings = telescope.response.energies_kev, Wings(telescope.psf)
        integrals = np.tensordot(
            weights, basis_images(convolved(*point, telescope.psf, 0, grid)), 2
        )
        by_channel = psi_averaged(integrals, telescope.series_coefficients(range(N_CHANNELS)))
        core = by_channel[(energies / CHANNEL_WIDTH_KEV).astype(int).clip(0, N_CHANNELS - 1), 0]
        excess = wing_excess({key: own.mean for key, own in telescope.priors.items()}, energies)
        in_wings = np.vdot(weights, convolved(*point, wings, 0, grid, margin=0))
        shares.append((1 - excess * wings.total) * core + excess * in_wings)
    return np.array(shares)


def area_factors(sample: Sample, place_arcsec: Array, is_point: bool) -> Array:
    """The vignetting at a place, times a point source's share of the net counts."""
    factors = []
    for telescope in sample.telescopes:
        off_axis = telescope.off_axis_arcsec(*place_arcsec)
        factors.append(
            [np.interp(off_axis, OFF_AXIS_ARCSEC, row) for row in telescope.vignetting().T]
        )
    if not is_point:
        return np.array(factors)
    aperture, *others = sample.parts
    share = _share_of_point(sample, aperture, place_arcsec)
    # A background region holds some of the wings, which are subtracted with it.
    for part in (own for own in others if own.cuts.region is not aperture.cuts.region):
        share -= sample.scales[:, None] * _share_of_point(sample, part, place_arcsec)
    return np.array(factors) * share


def _stokes_sums(part: SelectedEvents, index: int, is_weighted: bool) -> tuple[Array, Array]:
    """I, Q and U in each channel, and their errors. The weights are scaled as for NEFF."""
    events = part.events.take(part.rows_of(index))
    weights = np.asarray(events.w_mom if is_weighted else np.ones(len(events)), float)
    terms = weights * np.array([np.ones(len(events)), 2 * events.q, 2 * events.u])
    sums, squares = (
        np.array([np.bincount(events.channel, row, N_CHANNELS) for row in own])
        for own in (terms, terms**2)
    )
    scale = sums[0] / np.where(squares[0] > 0, squares[0], 1)
    return scale * sums, scale * np.sqrt(squares)


def _table(name: str, cards: dict[str, Any], **columns: tuple[str, str | None, Array]) -> Any:
    made = [fits.Column(key, form, unit, array=own) for key, (form, unit, own) in columns.items()]
    table = fits.BinTableHDU.from_columns(made, name=name)
    table.header.update(safe_header(cards))
    return table


def _write(path: Path, *tables: Any) -> None:
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path, checksum=True)


def _write_responses(stem: Path, response: Response, factors: Array, cards: dict[str, Any]) -> None:
    edges, n_rows = response.energy_edges_kev, len(response.area_cm2)
    energies = {"ENERG_LO": ("E", "keV", edges[:-1]), "ENERG_HI": ("E", "keV", edges[1:])}
    cards = cards | {"HDUCLAS1": "RESPONSE", "HDUVERS": "1.1.0", "HDUCLAS2": "SPECRESP"}
    for suffix, area in (("arf", response.area_cm2), ("mrf", response.modulated_area_cm2)):
        table = _table("SPECRESP", cards, **energies, SPECRESP=("E", "cm**2", area * factors))
        _write(Path(f"{stem}.{suffix}"), table)
    cards |= _CHANNELS | {"HDUVERS": "1.3.0", "HDUCLAS2": "RSP_MATRIX", "HDUCLAS3": "REDIST"}
    matrix = _table(
        "MATRIX",
        cards | {"LO_THRES": 0.0},
        **energies,
        N_GRP=("I", None, np.ones(n_rows)),
        F_CHAN=("I", None, np.zeros(n_rows)),
        N_CHAN=("I", None, np.full(n_rows, N_CHANNELS)),
        MATRIX=(f"{N_CHANNELS}E", None, response.redistribution),
    )
    channels = np.arange(N_CHANNELS)
    bounds = _table(
        "EBOUNDS",
        cards | {"HDUVERS": "1.2.0", "HDUCLAS2": "EBOUNDS"},
        CHANNEL=("J", None, channels),
        E_MIN=("E", "keV", channels * CHANNEL_WIDTH_KEV),
        E_MAX=("E", "keV", (channels + 1) * CHANNEL_WIDTH_KEV),
    )
    matrix.header.update(TLMIN4=0, TLMAX4=N_CHANNELS - 1)
    bounds.header.update(TLMIN1=0, TLMAX1=N_CHANNELS - 1)
    _write(Path(f"{stem}.rmf"), matrix, bounds)


def _write_spectrum(path: Path, rates: Array, errors: Array, cards: dict[str, Any]) -> None:
    fixed = {"HDUCLAS1": "SPECTRUM", "HDUCLAS3": "RATE", "HDUCLAS4": "TYPE:I", "HDUVERS": "1.2.1"}
    fixed_too = {"POISSERR": False, "AREASCAL": 1.0, "CORRFILE": "none", "CORRSCAL": 1.0}
    table = _table(
        "SPECTRUM",
        cards | fixed | fixed_too | _CHANNELS | {"SYS_ERR": 0, "QUALITY": 0, "GROUPING": 0},
        CHANNEL=("J", None, np.arange(N_CHANNELS)),
        RATE=("D", "count/s", rates),
        STAT_ERR=("D", "count/s", errors),
    )
    table.header.update(TLMIN1=0, TLMAX1=N_CHANNELS - 1)
    _write(path, table)


def write_detector(
    folder: Path, sample: Sample, index: int, response: Response, factors: Array, is_weighted: bool
) -> None:
    """The files of one DU. `sample` must have all channels."""
    aperture, observation = sample.parts[0], sample.parts[0].observation
    stem = f"du{observation.detectors[index].number}"
    cards = observation_cards(observation, observation.detectors[index])
    del cards["TELAPSE"]  # 3ML warns of it beside TSTOP.
    cards |= {"FILTER": "GRAY" if response.is_gray else "OPEN", "HDUCLASS": "OGIP"}
    _write_responses(folder / stem, response, factors, cards)
    area = make_grid(aperture.cuts.region, sample.telescopes).exposed_area_arcsec2[index]
    live_s = [float(part.live_times_s[index]) for part in sample.parts]
    sums = [_stokes_sums(part, index, is_weighted) for part in sample.parts]
    # By the end of each file's name: its class, live time, area, counts and their errors.
    spectra = {"": ("TOTAL", live_s[0], area, *sums[0])}
    if len(sums) > 1:
        (total, error), (other, other_error), scale = *sums, sample.scales[index]
        spectra["_bkg"] = "BKG", live_s[1], area * live_s[0] / live_s[1] / scale, *sums[1]
        # 3ML has no statistic for Gaussian counts on a Gaussian background.
        net = total - scale * other, np.hypot(error, scale * other_error)
        spectra["_net"] = "NET", live_s[0], area, *net
    for ending, (kind, seconds, backscal, counts, errors) in spectra.items():
        for number, stokes in enumerate("IQU"):
            has_background = kind == "TOTAL" and len(sums) > 1
            own = {
                "HDUCLAS2": kind,
                "EXPOSURE": seconds,
                "BACKSCAL": float(backscal),
                "XFLT0001": f"Stokes:{number}",
                "STOKESWT": "NEFF" if is_weighted else "UNWEIGHTED",
                "BACKFILE": f"{stem}_{stokes}_bkg.pha" if has_background else "none",
                "RESPFILE": f"{stem}.rmf",
                "ANCRFILE": f"{stem}.{'mrf' if number else 'arf'}",
            }
            path = folder / f"{stem}_{stokes}{ending}.pha"
            _write_spectrum(path, counts[number] / seconds, errors[number] / seconds, cards | own)
