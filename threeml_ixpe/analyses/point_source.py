"""Whether the field holds a point source, and where: for the command's default model."""

import numpy as np

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.point_image import LARGEST_BLUR_ARCSEC, place_text
from threeml_ixpe.likelihood.corrections import BLUR_KEY
from threeml_ixpe.observation.events import Observation
from threeml_ixpe.observation.peaks import find_peaks, peak_at
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.regions.region import Region
from threeml_ixpe.results.comparison import Comparison

_ELSEWHERE_SIGMA = 8.0
# Light at 30-90 arcsec, over that in the core: how many times the PSF's makes a source extended.
_EXTENDED_RATIO, _EXTENDED_SIGMA = 1.8, 5.0


def find_source(observation: Observation, region: Region | None) -> tuple[float, float] | None:
    """RA and Dec of the brightest source, if the target's place shows none.

    A peak near the target is the target, and the plugin's alignment takes care of the rest.
    """
    peaks, target = find_peaks(observation, region), observation.target_deg
    is_clear = any(peak.sigma > _ELSEWHERE_SIGMA for peak in peaks)
    if not is_clear or peak_at(peaks, *map(float, observation.plane.to_plane(*target))):
        return None
    ra, dec = map(float, observation.plane.to_sky(peaks[0].east, peaks[0].north))
    warn(
        "No source stands out at the header's target. The brightest one, "
        f"{place_text(observation, (ra, dec), target)} from there, is fitted. Choose another with "
        f"{Option('center', '')}."
    )
    return ra, dec


def require_point_like(plugin: IXPELike) -> None:
    """Refuse a fitted source that is too wide even for a blurred point."""
    comparison = Comparison(plugin)
    blur = comparison.likelihood.nuisance[BLUR_KEY]
    if (blur.free and blur.value > LARGEST_BLUR_ARCSEC) or _has_too_much_light_around(comparison):
        raise IXPEError(
            f"The source in {plugin.dataset.selected.observation.detectors[0].origin} is extended, "
            "or has a bright neighbour, so a point source's polarization would be wrong. Use "
            "threeml-ixpe map, or give a --model. --as-point fits a point source anyway."
        )


def _has_too_much_light_around(comparison: Comparison) -> bool:
    rings = comparison.radial(40)
    middles = (rings.edges[:-1] + rings.edges[1:]) / 2
    outer = middles > 0.7 * rings.edges[-1]
    zones = np.array([middles < 14, (middles > 30) & (middles < 90) & ~outer, outer], float)
    areas = zones @ rings.size
    if not areas.all():
        return False
    core, ring, flat = zones @ rings.expected()["source.main"] / areas
    allowed = _EXTENDED_RATIO * (ring - flat) / (core - flat)
    weights, counts = np.array([-allowed, 1, allowed - 1]) / areas, zones @ rings.observed
    return bool(weights @ counts > _EXTENDED_SIGMA * np.sqrt(weights**2 @ counts))
