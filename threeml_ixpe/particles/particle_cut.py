"""Select events by the `particle_cut` option, and estimate the share of photons that it keeps."""

import numbers

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.observation.events import DetectorData, Observation
from threeml_ixpe.observation.files.event_rows import TAG_COLUMN
from threeml_ixpe.particles.di_marco import DI_MARCO_CUTS, passes_di_marco_cut
from threeml_ixpe.particles.mixture import particle_odds, particle_probability
from threeml_ixpe.typing import Array

NO_CUT = "none"
_NAMED_CUTS = (*DI_MARCO_CUTS, "flag")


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
