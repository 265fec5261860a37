"""Particle events: the odds from their character, and the cuts that drop them."""

import numbers

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, DU2_CHANGE_MJD, DetectorData, Observation
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.io.event_files.event_rows import TAG_COLUMN
from threeml_ixpe.typing import Array

# The network's output saturates, so one event may shift the odds by no more than 10^5.
CHARACTER_CLIP = 1e-5
_SAMPLE = 200_000

#: The Level-1 columns that the cut reads, in the order `di_marco_keep` takes them.
TRACK_COLUMNS = ("NUM_PIX", "EVT_FRA", "TRK_BORD")
#: Its names as a `particle_cut`. The first chooses the coefficients by DU and date.
DI_MARCO_CUTS = ("dimarco", "dimarco-standard", "dimarco-late")

NO_CUT = "none"
_NAMED_CUTS = (*DI_MARCO_CUTS, "flag")


def particle_odds(character: Array) -> Array:
    """pi / (1 - pi) of Eq. 10, in float32; 1 for an event that was not tagged."""
    clipped = np.clip(character, CHARACTER_CLIP, 1 - CHARACTER_CLIP, dtype=np.float32)
    clipped[np.isnan(clipped)] = 0.5
    clipped /= 1 - clipped
    return clipped


def particle_fraction(odds: Array) -> float:
    """The maximum-likelihood share of particles among events with these odds (Eq. 9)."""
    excess = odds[:: len(odds) // _SAMPLE + 1].astype(float) - 1

    def slope(fraction: float) -> float:
        return float(np.sum(excess / (1 + fraction * excess)))

    if slope(0.0) <= 0:
        return 0.0
    return 1.0 if slope(1.0) >= 0 else float(brentq(slope, 0.0, 1.0, xtol=1e-9))


def particle_probability(odds: Array) -> Array:
    """Each event's probability of being a particle, from the characters alone."""
    fraction = particle_fraction(odds)
    return fraction * odds / (1 - fraction + fraction * odds)


def passes_di_marco_cut(detector: DetectorData, cut: str) -> Array:
    """Which of the detector's events one of the `DI_MARCO_CUTS` keeps."""
    events = detector.events
    missing = [name for name in TRACK_COLUMNS if name not in events.extra]
    if missing:
        raise IXPEError(
            f"{detector.origin} lacks {', '.join(missing)}, which the Di Marco cut needs. "
            "`threeml-ixpe tag-particles` copies them from the Level-1 file."
        )
    late_du2 = _is_late_du2(detector) if cut == "dimarco" else cut == "dimarco-late"
    num_pix, evt_fra, trk_bord = (events.extra[name] for name in TRACK_COLUMNS)
    return di_marco_keep(events.channel, num_pix, evt_fra, trk_bord, late_du2=late_du2)


def _is_late_du2(detector: DetectorData) -> bool:
    if detector.number != 2:
        return False
    if detector.mjd_range is None:
        raise IXPEError(
            f"{detector.origin} has no date, on which DU2's Di Marco cut depends. "
            'Choose "dimarco-standard" or "dimarco-late".'
        )
    return float(np.mean(detector.mjd_range)) > DU2_CHANGE_MJD


def di_marco_keep(
    channel: ArrayLike,
    num_pix: ArrayLike,
    evt_fra: ArrayLike,
    trk_bord: ArrayLike,
    *,
    late_du2: bool,
) -> Array:
    """Which events pass the cut.

    A NaN or masked value never rejects its event, whose other values are still tested.

    Parameters
    ----------
    channel : array, shape (n,)
        The Level-2 PI channel. The cut is defined at 0.04 PI keV, the channel's lower edge.
    num_pix : array, shape (n,)
        Pixels in the main track.
    evt_fra : array, shape (n,)
        The main track's share of the collected charge.
    trk_bord : array, shape (n,)
        Pixels of the main track on the border of the region of interest.
    late_du2 : bool
        Use the coefficients for DU2 since its change of behaviour on 2025-04-14.

    Returns
    -------
    array of bool, shape (n,)
        True for the events to keep.
    """
    energy_kev = CHANNEL_WIDTH_KEV * _floats(channel)
    if late_du2:
        max_pixels = 75 + 41 * energy_kev
        min_fraction = 0.71 * (1 - np.exp(-(energy_kev + 0.21) / 1.5)) + 0.0012 * energy_kev
        max_fraction = 0.9
    else:
        max_pixels = 70 + 30 * energy_kev
        min_fraction = 0.8 * (1 - np.exp(-(energy_kev + 0.25) / 1.1)) + 0.004 * energy_kev
        max_fraction = 1.0
    fraction = _floats(evt_fra)
    # Written as reasons to reject, because every comparison with NaN is false.
    rejected = (
        (_floats(num_pix) >= max_pixels)
        | (fraction <= min_fraction)
        | (fraction >= max_fraction)
        | (_floats(trk_bord) >= 2)
    )
    return np.asarray(~rejected)


def _floats(values: ArrayLike) -> Array:
    return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)


def _is_threshold(cut: object) -> bool:
    return isinstance(cut, numbers.Real) and 0 < float(cut) < 1


def chosen_particle_cut(
    observation: Observation, cut: str | float | None, uses_character: bool = False
) -> str | float | None:
    """With no `cut`, tags in the files are followed, unless a particle character is used."""
    if cut is not None:
        return None if cut == NO_CUT else cut
    units = observation.detectors
    untagged = [unit.origin for unit in units if TAG_COLUMN not in unit.events.extra]
    has_character = all(unit.events.particle_character is not None for unit in units)
    if len(untagged) == len(units) or (uses_character and has_character):
        return None
    if untagged:
        warn(
            f"{untagged[0]} has no {TAG_COLUMN}, though other detectors' files do, so it is used "
            f"for none. Tag all of them, or pass {Option('particle_cut', NO_CUT)}."
        )
        return None
    warn(
        f"The events that {TAG_COLUMN} marks as particles in {units[0].origin} and any other "
        "files are dropped. That costs some of the source's counts too, which the responses do "
        f"not allow for, so fluxes are a little low. {Option('particle_cut', NO_CUT)} keeps them, "
        f"and {Option('particle_cut', 'flag')} drops them without this warning."
    )
    return "flag"


def passes_particle_cut(detector: DetectorData, cut: str | float) -> Array:
    """Which of the detector's events the cut keeps. Untagged events are kept."""
    events = detector.events
    if _is_threshold(cut):
        if events.particle_character is None:
            raise IXPEError(
                f"{detector.origin} has no particle character (BG_CHAR) to cut on. "
                "Add it with `threeml-ixpe tag-particles`."
            )
        return ~(events.particle_character >= float(cut))
    if cut not in _NAMED_CUTS:
        raise IXPEError(
            f"{Option('particle_cut')} must be one of {', '.join(_NAMED_CUTS)}, {NO_CUT}, or a "
            f"particle character between 0 and 1; got {cut!r}."
        )
    if cut == "flag":
        if events.particle_flag is None:
            raise IXPEError(
                f"{detector.origin} has no particle flag: XPFLGBGD is not T, and there is no "
                f"{TAG_COLUMN}. Use a newer version of the archive file, or another "
                f"{Option('particle_cut')}."
            )
        return ~events.particle_flag
    return passes_di_marco_cut(detector, str(cut))


def photon_efficiency(
    detector: DetectorData, cut: str | float, considered: Array, kept: Array
) -> float:
    """The share of photons among the `considered` events that the cut keeps.

    For a cut on the particle character it is estimated from the characters. Otherwise it is 1.
    """
    character = detector.events.particle_character
    if not _is_threshold(cut) or character is None or not considered.any():
        return 1.0
    photon = 1 - particle_probability(particle_odds(character[considered]))
    total = photon.sum(dtype=float)
    return float(photon[kept[considered]].sum(dtype=float) / total) if total > 0 else 1.0
