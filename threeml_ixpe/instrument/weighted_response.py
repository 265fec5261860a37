"""What the official responses for events weighted by W_MOM say about that weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, DetectorData, Observation
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.ogip import read_response
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.instrument.response_files import files_by_date, installed_caldb, simulated_file
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.typing import Array

# The sets for plain sums of weights, and for sums scaled to the effective number of events.
_SIMPLE, _NEFF = "_alpha075simple", "_alpha075"
# Below this probability the ratio of two RMFs is rounding noise.
_LEAST_PROBABILITY = 1e-7


@dataclass(frozen=True, eq=False)
class ChannelWeights:
    """The weight's moments in each PI channel, for one spectrum.

    `modulation_excess` is the weighted modulation factor over the unweighted one, less 1.
    """

    mean: Array
    relative_variance: Array
    modulation_excess: Array


@dataclass(frozen=True, eq=False)
class WeightedResponse:
    """Ratios of the weighted to the unweighted responses, on the energy grid of `response`.

    Attributes
    ----------
    response : Response
        The unweighted response in use, which may be the user's own.
    mean, relative_variance : ndarray, shape (energies,)
        Of W_MOM, by true energy.
    modulation_ratio : ndarray, shape (energies,)
        The weighted modulation factor over the unweighted one.
    channel_ratio : ndarray, shape (energies, 375)
        The mean weight of the events that land in a channel, over `mean`.
    files : tuple of str
        Names of the weighted ARFs.
    """

    response: Response
    mean: Array
    relative_variance: Array
    modulation_ratio: Array
    channel_ratio: Array
    files: tuple[str, ...]

    def as_response(self) -> Response:
        """The response for sums of weights, as the alpha075simple set has it."""
        plain = self.response
        return replace(
            plain,
            area_cm2=plain.area_cm2 * self.mean,
            modulated_area_cm2=plain.modulated_area_cm2 * self.mean * self.modulation_ratio,
            redistribution=plain.redistribution * self.channel_ratio,
        )

    @cached_property
    def variance_in_channel(self) -> Array:
        """The part of `relative_variance` that is left at one true energy and one channel."""
        between = np.sum(self.response.redistribution * self.channel_ratio**2, axis=1)
        return np.maximum((1 + self.relative_variance) / np.maximum(between, 1) - 1, 0.01)

    def by_channel(self, counts: Array) -> ChannelWeights:
        """The moments for a spectrum with these `counts` in each true-energy bin."""
        plain = self.response
        matrix = plain.redistribution.astype(float)
        weighted = matrix * self.channel_ratio
        modulation = plain.modulation_factor(plain.energies_kev)
        events, weights = counts @ matrix, (counts * self.mean) @ weighted
        squares = (counts * self.mean**2 * (1 + self.variance_in_channel)) @ (
            weighted * self.channel_ratio
        )
        stokes = (counts * modulation) @ matrix
        weighted_stokes = (counts * modulation * self.mean * self.modulation_ratio) @ weighted
        return ChannelWeights(
            _ratio(weights, events, 0.5),
            _ratio(squares * events, weights**2, 1.2) - 1,
            _ratio(weighted_stokes * events, stokes * weights, 1.0) - 1,
        )

    @cached_property
    def reference(self) -> ChannelWeights:
        """The moments for a spectrum of photon index 2."""
        plain = self.response
        photons = plain.energies_kev**-2 * np.diff(plain.energy_edges_kev)
        return self.by_channel(photons * plain.area_cm2)


def _ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    is_known = (top > 0) & (bottom > 0)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=is_known)


def load_weighted_response(response: Response, detector: DetectorData) -> WeightedResponse:
    """The installed ratios of the detector's date. The gray filter cancels in all of them."""
    arf, simple_arf, neff_arf = _averaged("arf", detector, "", _SIMPLE, _NEFF)
    mrf, simple_mrf = _averaged("mrf", detector, "", _SIMPLE)
    rmf, weighted_rmf = _averaged("rmf", detector, "", _NEFF)
    arfs = _unweighted_files("arf", detector)
    official_kev = read_response(next(iter(arfs)), "arf").energies_kev
    has_area = (mrf > 0) & (simple_mrf > 0)

    def on_grid(top: Array, bottom: Array) -> Array:
        ratio = top[has_area] / bottom[has_area]
        return np.interp(response.energies_kev, official_kev[has_area], ratio)

    rows = np.abs(response.energies_kev[:, None] - official_kev).argmin(axis=1)
    is_known = np.minimum(rmf, weighted_rmf) > _LEAST_PROBABILITY
    channel_ratio = np.divide(
        weighted_rmf, rmf, out=np.ones((len(rmf), N_CHANNELS)), where=is_known
    )
    # The mean over channels must stay 1 under the user's own RMF too.
    own = response.redistribution
    channel_ratio = channel_ratio[rows]
    channel_ratio *= _ratio(own.sum(axis=1), (own * channel_ratio).sum(axis=1), 1.0)[:, None]
    return WeightedResponse(
        response,
        on_grid(simple_arf, arf),
        on_grid(arf, neff_arf) - 1,
        on_grid(simple_mrf * arf, simple_arf * mrf),
        channel_ratio.astype(np.float32),
        tuple(_twin(path, _SIMPLE).name for path in arfs),
    )


def load_weighted_responses(
    telescopes: Sequence[Telescope], observation: Observation
) -> list[WeightedResponse]:
    """`load_weighted_response` for each detector."""
    pairs = zip(telescopes, observation.detectors, strict=True)
    return [load_weighted_response(telescope.response, detector) for telescope, detector in pairs]


def _averaged(kind: str, detector: DetectorData, *weightings: str) -> list[Array]:
    shares = _unweighted_files(kind, detector)
    return [
        np.average(
            [read_response(_twin(path, weighting), kind).values for path in shares],
            axis=0,
            weights=list(shares.values()),
        )
        for weighting in weightings
    ]


def _unweighted_files(kind: str, detector: DetectorData) -> dict[Path, float]:
    """The open-filter set that a simulation names, if it has weighted twins; else by date."""
    name = (detector.response_name or "").replace("_gray", "")
    name = name.replace(_SIMPLE, "").replace(_NEFF, "")
    try:
        if name and _twin(simulated_file(name, "arf", detector, False), _SIMPLE).is_file():
            return {simulated_file(name, kind, detector, False): 1.0}
    except IXPEError:
        pass
    return files_by_date(installed_caldb(), kind, detector, False)


def _twin(path: Path, weighting: str) -> Path:
    stem, version = path.name.rsplit("_", 1)
    return path.with_name(f"{stem}{weighting}_{version}")
