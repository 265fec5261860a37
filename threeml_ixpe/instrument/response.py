"""A detector's spectral response: ARF, MRF, RMF and vignetting on one energy grid."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from threeml_ixpe.data.events import DetectorData, Observation
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.ogip import ResponseTable, read_psf_parameters, read_response
from threeml_ixpe.instrument.response_files import (
    ResponseChoice,
    dated_files,
    files_by_date,
    given_files,
    heasarc_caldb,
    installed_caldb,
    simulated_file,
)
from threeml_ixpe.io.headers import simulation_record
from threeml_ixpe.typing import Array

log = logging.getLogger(__name__)

_KINDS = ("arf", "mrf", "rmf", "vign")
# New responses are issued every half year.
_EPOCH_DAYS = 185
#: Files to average, each with its share of the good time.
_Shares: TypeAlias = dict[Path, float]
FilterBasis: TypeAlias = Literal["assumed", "as asked", "as simulated", "as in the given ARF"]


@dataclass(frozen=True, eq=False)
class Response:
    """One detector's response. Arrays have true energy as their first axis.

    Attributes
    ----------
    area_cm2, modulated_area_cm2 : ndarray, shape (energies,)
        The on-axis ARF and MRF.
    redistribution : ndarray, shape (energies, 375)
    vignetting : ndarray, shape (energies, angles)
        At `angles_arcsec` from the optical axis.
    psf_parameters : tuple
        W, sigma, N, r_c and eta of the "caldb" PSF.
    files : tuple of str
        Names of the files that were read.
    filter_basis : str
        How it was decided whether the gray filter is in.
    has_ideal_vignetting : bool
        Whether the vignetting is ixpeobssim's ray trace, and not the user's own.
    """

    energy_edges_kev: Array
    area_cm2: Array
    modulated_area_cm2: Array
    redistribution: Array
    angles_arcsec: Array
    vignetting: Array
    psf_parameters: tuple[float, ...]
    files: tuple[str, ...]
    filter_basis: FilterBasis = "assumed"
    has_ideal_vignetting: bool = True

    @property
    def is_gray(self) -> bool:
        """Whether the ARF includes the gray filter."""
        return _includes_gray_filter(self.energy_edges_kev, self.area_cm2)

    @property
    def energies_kev(self) -> Array:
        """The centres of the true-energy bins."""
        return (self.energy_edges_kev[:-1] + self.energy_edges_kev[1:]) / 2

    def modulation_factor(self, energy_kev: Array) -> Array:
        """MRF / ARF, interpolated."""
        has_area = self.area_cm2 > 0
        ratio = self.modulated_area_cm2[has_area] / self.area_cm2[has_area]
        return np.interp(energy_kev, self.energies_kev[has_area], ratio)


def load_responses(
    observation: Observation, choice: ResponseChoice = None, gray_filter: bool | None = None
) -> tuple[Response, ...]:
    """Each detector's response, by date or from the user's `choice`."""
    from_heasarc = isinstance(choice, str) and choice.lower() in ("caldb", "$caldb")
    root = heasarc_caldb() if from_heasarc else installed_caldb()
    given = {} if from_heasarc or choice is None else given_files(choice)
    # The first message for each cause, so that three DUs do not give three warnings.
    warnings: dict[str, str] = {}
    responses = []
    for detector in observation.detectors:
        own = {
            kind: given[detector.number, kind]
            for kind in _KINDS
            if (detector.number, kind) in given
        }
        if given and not own:
            warnings.setdefault(
                "missing",
                f"responses has no file for DU{detector.number}; it gets the standard ones.",
            )
        responses.append(_load_response(detector, root, own, gray_filter, warnings))
    if any(
        not np.array_equal(r.energy_edges_kev, responses[0].energy_edges_kev) for r in responses
    ):
        raise IXPEError("The detectors' responses have different energy bins. Use one set for all.")
    for message in warnings.values():
        warn(message)
    return tuple(responses)


def _load_response(
    detector: DetectorData,
    root: Path,
    own: dict[str, Path],
    gray_filter: bool | None,
    warnings: dict[str, str],
) -> Response:
    """The standard response under `root`, with the user's `own` files in place of their kinds."""
    if ("arf" in own) != ("mrf" in own):
        raise IXPEError(
            f"responses gives DU{detector.number} only one of the ARF and the MRF. Their ratio "
            "is the modulation factor, so give both."
        )
    gray, basis = _gray_filter_state(detector, own.get("arf"), gray_filter)
    standard = {
        kind: _standard_files(root, kind, detector, gray, is_replaced="arf" in own)
        for kind in (*_KINDS, "psf")
    }
    if detector.response_name is None and "arf" not in own:
        _check_date(root, detector, standard["arf"], warnings)
    response = _combined(standard | {kind: {path: 1.0} for kind, path in own.items()})
    if own:
        _check_given(own, response, _combined(standard), warnings)
    return replace(response, filter_basis=basis, has_ideal_vignetting="vign" not in own)


def _includes_gray_filter(energy_edges_kev: Array, area_cm2: Array) -> bool:
    """The filter leaves less area at 2 keV than at 5."""
    area_2, area_5 = np.interp([2.0, 5.0], energy_edges_kev[:-1], area_cm2)
    return bool(area_2 < area_5)


def _gray_filter_state(
    detector: DetectorData, arf: Path | None, gray_filter: bool | None
) -> tuple[bool, FilterBasis]:
    """Whether the gray filter is in, and how that was decided."""
    if arf is not None:
        table = read_response(arf, "arf")
        gray = _includes_gray_filter(table.energy_edges_kev, table.values)
        if gray_filter and not gray:
            raise IXPEError(
                f"{Option('gray_filter', True)}, but {arf} is for the open filter, and a given "
                "ARF is used as it is. Give a gray-filter ARF and MRF, or leave responses out."
            )
        return gray, "as in the given ARF"
    if "gray" in (detector.response_name or ""):
        return True, "as simulated"
    if gray_filter is not None:
        return bool(gray_filter), "as asked"
    record = simulation_record(detector)
    if record is not None and record.gray_filter is not None:
        return record.gray_filter, "as simulated"
    return False, "assumed"


def _standard_files(
    root: Path, kind: str, detector: DetectorData, gray: bool, *, is_replaced: bool
) -> _Shares:
    if detector.response_name is not None and root == installed_caldb():
        try:
            return {simulated_file(detector.response_name, kind, detector, gray): 1.0}
        except IXPEError:
            # With the user's own files, the set that the simulation names need not be installed.
            if not is_replaced:
                raise
    # HEASARC keeps the mirrors' files in other forms, which are not read.
    return files_by_date(
        installed_caldb() if kind in ("vign", "psf") else root, kind, detector, gray
    )


def _check_date(
    root: Path, detector: DetectorData, arfs: _Shares, warnings: dict[str, str]
) -> None:
    name = list(arfs)[-1].name
    if detector.mjd_range is None:
        warnings.setdefault(
            "date",
            f"{detector.origin} has no date, so the responses of January 2024 are assumed "
            f"({name}). Fluxes may be off by a few percent. Give others with "
            f"{Option('responses', '')}.",
        )
    elif detector.mjd_range[1] > _newest_arf_mjd(root, detector.number) + _EPOCH_DAYS:
        warnings.setdefault(
            "date",
            f"{detector.origin} is newer than the newest response ({name}), which is used anyway. "
            f"Upgrade ixpeobssim, or use {Option('responses', 'caldb')} with a current CALDB.",
        )
    if len(arfs) > 1:
        log.info("DU%d spans %d response epochs, averaged by good time", detector.number, len(arfs))


def _newest_arf_mjd(root: Path, number: int) -> float:
    return max(dated_files(root, "arf", number, gray=False))


def _check_given(
    own: dict[str, Path], response: Response, standard: Response, warnings: dict[str, str]
) -> None:
    for kind, path in own.items():
        if read_response(path, kind).is_weighted:
            raise IXPEError(
                f"{path} is a weighted (alpha075) response, made for W_MOM-weighted spectra. This "
                "likelihood counts every event once: use unweighted files (ixpecalcarf weight=0), "
                "or leave responses out."
            )
    if "arf" not in own:
        return
    band = np.linspace(2.5, 6.0, 30)
    area = np.interp(band, response.energies_kev, response.area_cm2)
    ratio = np.median(area / np.interp(band, standard.energies_kev, standard.area_cm2))
    mu_ratio = np.median(response.modulation_factor(band) / standard.modulation_factor(band))
    if abs(mu_ratio - 1) > 0.05:
        warnings.setdefault(
            "weighted",
            f"{own['mrf']} gives {mu_ratio:.2f} times the standard modulation factor. If it is a "
            "weighted response, or not the partner of the ARF, polarizations will be wrong.",
        )
    elif abs(ratio - 1) > 0.02:
        warnings.setdefault(
            "aperture",
            f"{own['arf']} has {ratio:.2f} times the standard on-axis area. The likelihood applies "
            "the aperture fraction and vignetting itself; if this file already holds them "
            "(as ixpecalcarf's do), they count twice and fluxes read high. Give an on-axis ARF.",
        )


def _averaged(kind: str, shares: _Shares) -> ResponseTable:
    tables = [read_response(path, kind) for path in shares]
    if len(tables) == 1:
        return tables[0]
    values = np.average([table.values for table in tables], axis=0, weights=list(shares.values()))
    return replace(tables[0], values=values.astype(tables[0].values.dtype))


def _combined(files: dict[str, _Shares]) -> Response:
    arf, mrf, rmf, vign = (_averaged(kind, files[kind]) for kind in _KINDS)
    edges = rmf.energy_edges_kev
    for kind, table in (("arf", arf), ("mrf", mrf)):
        if table.energy_edges_kev.shape != edges.shape or not np.allclose(
            table.energy_edges_kev, edges, atol=1e-4
        ):
            raise IXPEError(
                f"{next(iter(files[kind]))} and {next(iter(files['rmf']))} have different energy "
                "bins. Give an ARF, MRF and RMF that were made together."
            )
    if (mrf.values > arf.values * (1 + 1e-5)).any():
        raise IXPEError(
            f"{next(iter(files['mrf']))} exceeds {next(iter(files['arf']))}, which means a "
            "modulation factor above 1. Are the two swapped?"
        )
    vignetting = np.column_stack(
        [np.interp(rmf.energies_kev, vign.energies_kev, column) for column in vign.values.T]
    )
    assert vign.angles_arcsec is not None
    return Response(
        edges,
        arf.values,
        mrf.values,
        rmf.values,
        vign.angles_arcsec,
        vignetting,
        read_psf_parameters(max(files["psf"], key=lambda path: files["psf"][path])),
        tuple(path.name for kind in _KINDS for path in files[kind]),
    )
