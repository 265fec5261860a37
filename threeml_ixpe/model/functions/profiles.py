"""Light curves and phase profiles, as laws to link a normalization to `time` or `phase`."""

from typing import Any

import numpy as np
from astromodels import Function1D, FunctionMeta
from astropy import units
from numpy.typing import ArrayLike

from threeml_ixpe.data.aspect import screened_times
from threeml_ixpe.data.events import channel_range
from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.data.phases import PhaseSource
from threeml_ixpe.data.ranges import as_phase_ranges
from threeml_ixpe.data.selection import Cuts, select_events, with_phases
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.point_image import point_source_at, warn_if_centred_on
from threeml_ixpe.io.event_files.reading import DataLike, read_observation
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.model.functions.tables import checked_variable, interpolate_table, table_to_text
from threeml_ixpe.quantities import check_bins, with_checked_switches
from threeml_ixpe.typing import AngleLike, EnergyRange, PositionLike, Ranges, RegionLike


class TabulatedProfile(Function1D, metaclass=FunctionMeta):
    r"""
    description :
        A table against phase or time, interpolated linearly, times K

    parameters :
        K :
            desc : Factor on the table
            initial value : 1.0
            is_normalization : True
            transformation : log10
            min : 1e-30
            max : 1e10

    properties :
        table :
            desc : Rows of phase or time, and value
            initial value : 0,1; 0.5,1
        variable :
            desc : What the first column is; a table in phase repeats
            initial value : phase
            allowed values : [phase, time]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        self.K.unit = y_unit

    def evaluate(self, x: Any, K: Any) -> Any:
        epochs = x.value if isinstance(x, units.Quantity) else x
        return K * interpolate_table(self.table.value, epochs, self.variable.value == "phase")[0]


def tabulated_profile(
    moments: ArrayLike, values: ArrayLike, *, scale: float = 1.0, variable: str = "phase"
) -> TabulatedProfile:
    """A light curve or phase profile from a table, as a law to link a normalization to.

    Parameters
    ----------
    moments : array
        The table's phases; or its mission seconds, MJDs or dates. It is interpolated linearly.
    values : array
    scale : float
        The start value of ``K``, the free factor on the table.
    variable : {"phase", "time"}
        A table in phase repeats; one in time keeps its end values beyond its ends.

    Returns
    -------
    TabulatedProfile

    Examples
    --------
    >>> from astromodels import IndependentVariable
    >>> model.add_independent_variable(IndependentVariable("phase", 0.0, ""))
    >>> law = tabulated_profile([0, 0.25, 0.5], [0.5, 2, 0.5], scale=0.05)
    >>> model.link(model.src.spectrum.main.Powerlaw.K, model.phase, law)
    """
    table = table_to_text(moments, values, periodic=checked_variable(variable) == "phase")
    return TabulatedProfile(K=scale, table=table, variable=variable)


@with_checked_switches
def measured_profile(
    data: DataLike,
    *,
    phase: PhaseSource | None = None,
    bins: int = 50,
    off_pulse: Ranges | None = None,
    steady_level: float = 0.0,
    scale: float = 1.0,
    center: PositionLike | None = None,
    radius: AngleLike | None = None,
    region: RegionLike | None = None,
    energy_range: EnergyRange = (2, 8),
    screen_aspect: bool = True,
) -> TabulatedProfile:
    """The phase profile or light curve of the events, as a law for a normalization.

    The counting noise of the profile is not passed on to a fit's errors, so keep a few hundred
    events in each bin.

    Parameters
    ----------
    data, phase, center, region, energy_range, screen_aspect
        As for `Aperture`. Without `phase` the result is a light curve in mission seconds.
    radius : float or Quantity
        Of the circle whose events are counted; 60 arcsec by default.
    bins : int
        Bins in one cycle, or over the observation.
    off_pulse : (float, float) or a list of such, optional
        Phases whose mean rate is not the source's (nebula and background) and is subtracted, as
        in appendix C of the paper. The profile is zero there. By default nothing is subtracted.
    steady_level : float
        The source's own unpulsed flux, as a share of the pulse's height, added back afterwards.
    scale : float
        The start value of ``K``, which is the law's mean.

    Returns
    -------
    TabulatedProfile
        To be linked as in `tabulated_profile`.

    Examples
    --------
    >>> light_curve = measured_profile(data, bins=10, scale=0.05)
    """
    if check_bins(bins) < 2 or steady_level < 0:
        raise IXPEError("measured_profile needs at least 2 bins and a steady_level of 0 or more.")
    if off_pulse is not None and phase is None:
        raise IXPEError("off_pulse needs the events' phases. Pass phase= as for IXPELike.")
    observation = read_observation(data, columns=[phase] if isinstance(phase, str) else ())
    if radius is None and region is None:
        radius = 60.0
    if center is None and region is None:
        center = point_source_at(observation, observation.target_deg) or observation.target_deg
        warn_if_centred_on(observation, center)
    area = make_region(observation, center=center, radius=radius, region=region)
    lost = screened_times(observation, None) if screen_aspect else None
    cuts = Cuts(area, channel_range(energy_range), lost_aspect=lost)
    selected = select_events(*with_phases(observation, phase), cuts)
    slices_by_du, events = selected.slices_by_du, selected.events
    if events.phase is not None:
        edges = np.linspace(0, 1, bins + 1)
        counts = np.histogram(events.phase, edges)[0]
        live = sum(live_slices.live_seconds(None, edges)[0] for live_slices in slices_by_du)
    else:
        span = min(s.start[0] for s in slices_by_du), max(s.stop[-1] for s in slices_by_du)
        edges = np.linspace(*span, bins + 1)
        counts = np.histogram(events.time, edges)[0]
        live = sum(live_slices.live_seconds(edges, None)[:, 0] for live_slices in slices_by_du)
    live = np.asarray(live)
    # A sliver of good time gives a rate that is mostly noise.
    exposed = live > 0.05 * live.max()
    centres, rate = ((edges[:-1] + edges[1:]) / 2)[exposed], counts[exposed] / live[exposed]
    if (ranges := as_phase_ranges(off_pulse)) is not None:
        off = in_intervals(centres, ranges)
        if not off.any() or off.all():
            raise IXPEError("off_pulse must hold the centres of some bins, but not of all.")
        rate = np.where(
            off, 0.0, np.maximum(rate - np.average(rate[off], weights=live[exposed][off]), 0)
        )
    rate = rate + steady_level * rate.max()
    if not rate.any():
        raise IXPEError("No phase is brighter than off_pulse. Check the ephemeris and the range.")
    values = rate / np.average(rate, weights=live[exposed])
    return tabulated_profile(
        centres, values, scale=scale, variable="time" if phase is None else "phase"
    )
