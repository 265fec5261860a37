"""`quiet_times`: the good times without solar flares, for analyses that cannot weight them."""

import numpy as np

from threeml_ixpe.data.aspect import screened_times
from threeml_ixpe.data.events import Observation, channel_range
from threeml_ixpe.data.good_times import complement_of, intersect_intervals, merge_intervals
from threeml_ixpe.data.selection import with_phases
from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.instrument.telescope import build_telescopes
from threeml_ixpe.io.event_files.reading import DataLike, read_observation
from threeml_ixpe.io.event_files.writing import write_good_times
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.likelihood.outskirts import Outskirts, SolarActivity
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.typing import Array, EnergyRange, PathLike

DEFAULT_LIMIT = 0.2


@with_checked_switches
def quiet_times(
    data: DataLike,
    output: PathLike | None = None,
    *,
    limit: float = DEFAULT_LIMIT,
    energy_range: EnergyRange = (2, 8),
    screen_aspect: bool = True,
    overwrite: bool = False,
) -> Array:
    """The good times in which the solar background is low, for `Aperture` and for other tools.

    `IXPELike` needs no such cut: it weights the flares, and so keeps their exposure.

    Parameters
    ----------
    data
        As for `IXPELike`.
    output : path, optional
        A GTI file to write, as XSELECT and `time_ranges` read it.
    limit : float
        The most solar background to keep, as a share of the steady one. With 0 a glow goes too,
        which leaves only the eclipses.
    energy_range : (float, float)
        The keV in which the two are compared.
    screen_aspect : bool
        Leave out the times of lost aspect too.
    overwrite : bool
        Whether to replace `output`.

    Returns
    -------
    ndarray, shape (n, 2)
        Starts and stops in mission seconds, on the clock of the events.

    Examples
    --------
    >>> aperture = Aperture(data, time_ranges=quiet_times(data, "quiet.gti"))
    """
    if not (isinstance(limit, int | float | np.number) and 0 <= limit < np.inf):
        raise IXPEError(f"limit is a share of the steady background, such as 0.2; got {limit!r}.")
    channels = channel_range(energy_range)
    if output is not None:
        refuse_existing(output, overwrite)
    observation, slices_by_du = with_phases(read_observation(data), None)
    lost = screened_times(observation, None) if screen_aspect else None
    field = observation, slices_by_du, build_telescopes(observation, psf="round"), channels
    solar = Outskirts(*field, lost_aspect=lost, finds_solar=True).solar
    quiet = times_below(observation, solar, limit)
    if lost is not None:
        quiet = intersect_intervals(quiet, complement_of(lost))
    if not len(quiet):
        raise IXPEError(
            f"{observation.detectors[0].origin} has no time with a solar background below "
            f"{limit:g} of the steady one. Raise the {Option('limit')}."
        )
    if output is not None:
        with written_whole(output, overwrite) as draft:
            write_good_times(draft, observation, quiet)
    return quiet


def times_below(observation: Observation, solar: SolarActivity | None, limit: float) -> Array:
    """The good times of any DU in which the solar background is at most this share of the rest."""
    good = merge_intervals(np.vstack([unit.good_times for unit in observation.detectors]))
    if solar is None:
        return good
    edges, is_high = solar.curve.edges, solar.curve.levels > limit
    high = merge_intervals(np.column_stack([edges[:-1], edges[1:]])[is_high])
    return intersect_intervals(good, complement_of(high))
