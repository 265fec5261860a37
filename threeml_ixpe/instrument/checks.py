"""Warnings for observations that the calibration may not describe."""

from collections.abc import Sequence

import numpy as np

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.observation.channels import channel_energy_kev
from threeml_ixpe.observation.events import DU2_CHANGE_MJD, DetectorData, Observation
from threeml_ixpe.observation.headers import number
from threeml_ixpe.observation.simulation_record import simulation_record

# Counts in 2-3 keV over counts in 4-6 keV, for a photon index of 2: 6 if open, 0.6 if gray.
_GRAY_BELOW_RATIO, _OPEN_ABOVE_RATIO = 1.3, 3.5
# The filter is for bright sources; fainter ones without soft counts are merely absorbed.
_GRAY_MIN_RATE_PER_S = 1.0


def check_band(channels: range, telescopes: Sequence[Telescope]) -> None:
    """Refuse channels that the response does not cover; warn of ones that it covers poorly."""
    low, high = channel_energy_kev([channels.start - 0.5, channels.stop - 0.5])
    response = telescopes[0].response
    first, last = response.energy_edges_kev[[0, -1]]
    # Half a channel of slack, since the band's edges are rounded to channels.
    if low < first - 0.021 or high > last + 0.021:
        raise IXPEError(
            f"{Option('energy_range')} {low:.2f}-{high:.2f} keV reaches beyond the response "
            f"({response.files[0]}), which covers {first:g}-{last:g} keV. Narrow it; IXPE is "
            "calibrated in 2-8 keV."
        )
    if low < 1.49 or high > 10.01:
        warn(
            f"{Option('energy_range')} {low:.2f}-{high:.2f} keV goes far beyond 2-8 keV, where "
            "IXPE's response and leakage are calibrated."
        )


def check_late_du2(observation: Observation) -> None:
    """Warn about real DU2 data taken since 2025-04-14, when its behaviour changed."""
    for detector in observation.detectors:
        is_late = detector.mjd_range is not None and detector.mjd_range[1] > DU2_CHANGE_MJD
        if detector.number == 2 and is_late and detector.response_name is None:
            warn(
                f"{detector.origin}: DU2 has behaved differently since 2025-04-14, and some "
                "analyses leave it out. Compare with a fit that has "
                f"{Option('detectors', (1, 3))}."
            )


def check_gray_filter(observation: Observation, telescopes: Sequence[Telescope]) -> None:
    """Warn, once, if the header or the spectrum contradicts the filter that the response holds."""
    moved = [
        f"{detector.origin} has FCW_POS = {position:g}"
        for detector, telescope in zip(observation.detectors, telescopes, strict=True)
        if telescope.response.filter_basis == "assumed"
        and (position := number(detector.header, "FCW_POS"))
    ]
    if moved:
        warn(
            f"{'; '.join(moved)}, so the filter wheel was probably not open, as the responses "
            f"assume. Check the observation's log. Pass {Option('gray_filter', True)} if the gray "
            f"filter was in, or else {Option('gray_filter', False)}. Leaving the filter out "
            "overstates the low-energy polarization."
        )
    else:
        _check_soft_counts(observation.detectors[0], telescopes[0].response.is_gray)


def _check_soft_counts(detector: DetectorData, assumes_gray: bool) -> None:
    """Warn if the hardness of a bright source suggests the other filter."""
    record = simulation_record(detector)
    if record is not None and record.gray_filter == assumes_gray:
        return
    stride = len(detector.events) // 500_000 + 1
    counts = np.bincount(detector.events.channel[::stride], minlength=200)
    soft, hard = counts[50:75].sum(), counts[100:150].sum()
    is_bright = counts[50:200].sum() * stride / detector.live_time_s > _GRAY_MIN_RATE_PER_S
    # The ratio means nothing with few counts, or if an energy cut removed part of 2-6 keV.
    if soft + hard < 1000 or not counts[50:55].any() or not counts[145:150].any():
        return
    if not assumes_gray and is_bright and soft < _GRAY_BELOW_RATIO * hard:
        warn(
            f"{detector.origin} is bright but has few soft counts, as if the gray filter was in. "
            f"Check the observation's log, and if so pass {Option('gray_filter', True)}. Without "
            "it the low-energy polarization is overstated."
        )
    elif assumes_gray and is_bright and soft > _OPEN_ABOVE_RATIO * hard:
        warn(
            f"{detector.origin} has more soft counts than the gray filter usually lets through. "
            f"Check the observation's log, and pass {Option('gray_filter', False)} if the filter "
            "was open."
        )
