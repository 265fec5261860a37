"""`polarization_in_bins`: one fit in each bin of energy, time, phase, state or track weight."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from astromodels import Model, Parameter
from astropy import units

from threeml_ixpe.analyses.bin_models import (
    bin_model,
    fix_unseen,
    keep_own_values,
    let_spectra_bend,
    measured_groups,
    own_values_kept,
    without_nuisance,
)
from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, channel_range
from threeml_ixpe.data.good_times import SECONDS_PER_DAY, gaps_between
from threeml_ixpe.data.ranges import (
    as_mission_seconds,
    as_numbers,
    as_phase_ranges,
    as_time_ranges,
)
from threeml_ixpe.errors import (
    PHASE_ADVICE,
    Advice,
    DeferredWarnings,
    IXPEError,
    Option,
    message_of,
    warn,
)
from threeml_ixpe.fitting.best_fit import fit_without_results
from threeml_ixpe.fitting.components import bounds_of, components_of, normalizations
from threeml_ixpe.fitting.fitted import AnalysisLike, Fitted
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.model.sources import source_of
from threeml_ixpe.plugin.access import (
    check_result,
    fix_corrections,
    keep_energy_grids,
    likelihood_of,
    n_events_of,
    part_by_weight,
    part_to_fit,
    plugins_of,
    sees,
)
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import internal_value
from threeml_ixpe.progress import progress
from threeml_ixpe.quantities import check_bins
from threeml_ixpe.results.binned import BIN_UNITS, BinnedPolarization
from threeml_ixpe.results.fluxes import BandSum, ModelCurve, joint_curve
from threeml_ixpe.results.parameters import unit_of
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA, check_level, sigmas_of_level
from threeml_ixpe.results.polarimetry.result import FittedParameter, PolarizationResult, with_notes
from threeml_ixpe.results.reading import read_polarization
from threeml_ixpe.results.states import state_curve
from threeml_ixpe.results.summary import band_of
from threeml_ixpe.typing import Array, Ranges

#: A number of bins, their edges, or a (low, high) pair for each.
BinsLike: TypeAlias = int | Ranges


_Row = TypeVar("_Row")
_STATES = ("hardness", "intensity")
_MANY_COUNTS, _EASY_FLUX_ERROR = 3000, 0.05
_NO_FLUX = "The source has no free normalization, so the bins' fluxes are not measured."


def even_time_bins(plugins: Sequence[IXPELike], n_bins: int) -> Array:
    """No bin spans a gap between two plugins, or one of over a day, if there are bins enough."""
    live = [
        np.concatenate([np.c_[du.start, du.stop] for du in plugin.dataset.selected.slices_by_du])
        for plugin in plugins
    ]
    spans = np.array([(times.min(), times.max()) for times in live])
    between, within = gaps_between(spans), gaps_between(np.vstack(live))
    is_between = [((between >= a) & (between <= b)).any() for a, b in within]
    gaps = within[np.array(is_between, bool) | (np.diff(within)[:, 0] > SECONDS_PER_DAY)]
    gaps = gaps[np.argsort(-np.diff(gaps)[:, 0])[: n_bins - 1]]
    blocks = np.sort(np.r_[spans.min(), gaps.ravel(), spans.max()]).reshape(-1, 2)
    counts = np.ones(len(blocks), int)
    for _ in range(n_bins - len(blocks)):
        counts[np.argmax(np.diff(blocks)[:, 0] / (counts + 0.5))] += 1
    edges = [np.linspace(ends[0], ends[1], n + 1) for ends, n in zip(blocks, counts, strict=True)]
    return np.concatenate([np.c_[block_edges[:-1], block_edges[1:]] for block_edges in edges])


class NoResult(Exception):
    """Why a bin has none."""


def _extent(plugin: IXPELike, variable: str) -> Array:
    """The plugin's whole range, in keV, mission seconds, cycles or rank."""
    selected = plugin.dataset.selected
    if variable == "energy":
        return band_of([plugin])
    if variable == "time":
        ends = [(slices.start[0], slices.stop[-1]) for slices in selected.slices_by_du]
        return np.array([np.min(ends), np.max(ends)])
    if variable == "weight" and plugin.dataset.track_weights is None:
        raise IXPEError(
            f"Plugin {plugin.name} uses no track weights. Bins of weight need files with a W_MOM "
            "that varies, or a W_NN, and event_modulation=True."
        )
    if variable == "phase" and selected.events.phase is None:
        raise IXPEError(f"The events of plugin {plugin.name} have no phases. {PHASE_ADVICE}.")
    return np.array([0.0, 1.0])


def asked_bins(variable: str, asked: BinsLike, plugins: Sequence[IXPELike]) -> Array:
    """The bins' ends, checked; shape (n, 2)."""
    extents = [_extent(plugin, variable) for plugin in plugins]
    low, high = np.min(extents), np.max(extents)
    what = str(Advice(variable, f"--{variable}-bins"))
    if isinstance(asked, int | np.integer):
        if variable == "time":
            return even_time_bins(plugins, check_bins(asked, what))
        spaced = np.geomspace if variable == "energy" else np.linspace
        asked = spaced(
            low or CHANNEL_WIDTH_KEV / 2 * (variable == "energy"), high, check_bins(asked, what) + 1
        )
    try:
        if variable == "time":
            given = as_mission_seconds(as_numbers(asked, units.s), low)
        else:
            given = units.Quantity(asked, BIN_UNITS[variable], dtype=float).value
    except (TypeError, ValueError):
        given = np.zeros(())
    is_edges = given.ndim == 1 and (np.diff(given) > 0).all()
    bins = np.column_stack([given[:-1], given[1:]]) if is_edges else given
    if bins.ndim != 2 or bins.shape[1] != 2 or not bins.size or not np.isfinite(bins).all():
        raise IXPEError(
            f"{what} must be a number of bins, rising edges, or a list of (low, high) pairs; got "
            f"{asked!r}."
        )
    check_bins(len(bins), what)
    if variable == "phase":
        as_phase_ranges(bins, what)
    elif variable == "weight":
        if bins.min() < 0 or bins.max() > 1 or (np.diff(bins) <= 0).any():
            raise IXPEError(f"weight is a rank, with bins that rise within 0 to 1; got {asked!r}.")
    elif variable == "time":
        as_time_ranges(bins, what=what)
        if bins.max() <= low or bins.min() >= high:
            raise IXPEError(
                f"{what} is in mission seconds, here from {low:.1f} to {high:.1f}, or in MJD."
            )
    else:
        channels = [channel_range(ends, f"A bin of {what},") for ends in bins]
        bins = np.array([(own.start, own.stop) for own in channels]) * CHANNEL_WIDTH_KEV
        if bins.min() < low or bins.max() > high:
            raise IXPEError(
                f"The energy bins reach beyond the plugin's {low:g}-{high:g} keV. Narrow them, or "
                f"{Advice('make the plugin with', 'give')} a wider {Option('energy_range')}."
            )
    return bins


def _state_bins(
    variable: str, asked: BinsLike, plugins: Sequence[IXPELike]
) -> tuple[Array, list[Array]]:
    if isinstance(asked, int | np.integer):
        return state_curve(plugins, check_bins(asked, variable)).divided(variable, int(asked))
    try:
        edges = np.array(asked, float)
    except (TypeError, ValueError):
        edges = np.zeros(())
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise IXPEError(f"{variable} must be a number of bins, or rising edges; got {asked!r}.")
    return state_curve(plugins, check_bins(len(edges) - 1, variable)).divided(
        variable, np.c_[edges[:-1], edges[1:]]
    )


def _bins_and_parts(
    variable: str, asked: Any, plugins: Sequence[IXPELike]
) -> tuple[Array, list[Array]]:
    """The bins' ends, and each one's intervals if any is a union."""
    if variable in _STATES:
        return _state_bins(variable, asked, plugins)
    has_unions = (
        variable in ("time", "phase")
        and (isinstance(asked, list | tuple) or np.ndim(asked) == 3)
        and any(
            isinstance(own, list | tuple | np.ndarray) and len(own) and np.ndim(own[0])
            for own in asked
        )
    )
    if not has_unions:
        return asked_bins(variable, asked, plugins), []
    parts = [asked_bins(variable, own, plugins) for own in asked]
    if variable == "time":
        return np.array([(own.min(), own.max()) for own in parts]), parts
    return np.array([(own[0, 0], own[-1, 1]) for own in parts]), parts


def _part(plugin: IXPELike, variable: str, ends: Array, band: Array | None) -> IXPELike:
    """`ends` are one interval or several, and `band` is a further cut in keV."""
    if variable == "weight":
        return part_by_weight(plugin, ends)
    if not len(ends):
        raise IXPEError(f"The source never has this {variable}.")
    band = ends if variable == "energy" else band
    return part_to_fit(
        plugin,
        None if band is None else tuple(np.clip(band, *_extent(plugin, "energy"))),
        None if variable in ("energy", "phase") else ends,
        ends if variable == "phase" else None,
    )


def _freed_values(fit: Fitted, parameter: Parameter, level: float) -> FittedParameter:
    (index,) = fit.free_in(parameter)
    assert fit.covariance is not None
    sigma = np.sqrt(fit.covariance[index, index])
    points = internal_value(parameter) + sigma * np.outer([1, sigmas_of_level(level)], [-1, 1])
    if parameter.has_transformation():
        points = parameter.transformation.backward(points)
    low, high = np.clip(points[1], *bounds_of(parameter))
    error = float(np.ptp(points[0]) / 2)
    return FittedParameter(float(parameter.value), error, (low, high), unit_of(parameter))


@dataclass(frozen=True, eq=False)
class Binning:
    """Some plugins' events and their model, divided into bins.

    Attributes
    ----------
    groups : dict
        By the name of each result, the components that it measures together.
    free : list of str
        The paths of further parameters to fit in each bin.
    intervals : list of ndarray
        Each bin's own, if they are unions.
    band : ndarray or None
        The keV to which bins of another variable are cut.
    """

    plugins: Sequence[IXPELike]
    variable: str
    bins: Array
    groups: dict[str, list[str]]
    free: Sequence[str]
    level: float
    intervals: Sequence[Array] = ()
    band: Array | None = None

    @cached_property
    def freed(self) -> dict[str, str]:
        """By name, the path of each of `free`. The name is its last word, if no other has that."""
        words = [path.split(".")[-1] for path in self.free]
        is_plain = len(set(words)) == len(words) and not {"k", "degree", "angle"} & set(words)
        return dict(zip(words if is_plain else self.free, self.free, strict=True))

    @cached_property
    def _sky_model(self) -> Model:
        return without_nuisance(self.plugins)

    def model(self) -> Model:
        """A new copy of the plugins' model, for one bin."""
        return bin_model(self._sky_model, self.groups, self.free)

    def parts(self, ends: Array) -> list[IXPELike]:
        """A plugin for each observation that has events in the bin."""
        parts, cause = [], ""
        for plugin in self.plugins:
            try:
                parts.append(_part(plugin, self.variable, ends, self.band))
            except IXPEError as error:
                # Another observation may well cover this bin.
                cause = message_of(error).marked
                continue
            if not self.free:
                keep_energy_grids(parts[-1], plugin)
        if not parts:
            raise NoResult(f"Nothing to fit: {cause}")
        # Where observations differ in flux, the joint fit has bent each one's wings to make up.
        has_sound_wings = len(self.plugins) == 1 or self.variable not in ("time", *_STATES)
        for part in parts:
            fix_corrections(part, has_sound_wings)
        return parts

    def read(self, fit: Fitted) -> list[PolarizationResult]:
        """From a bin's fit."""
        is_cut = self.variable == "energy" or self.band is not None
        band = band_of(fit.plugins if is_cut else self.plugins)
        results, components = [], components_of(fit.model)
        for name, members in self.groups.items():
            if not any(sees(plugin, source_of(name)) for plugin in fit.plugins):
                results.append(PolarizationResult(name, notes=("It was not observed here.",)))
                continue
            result = read_polarization(fit, name, components[members[0]], band, "auto", self.level)
            assert result is not None
            # With no free normalization, the flux would be the model's and not the bin's.
            if fit.free_in(*normalizations(fit.model[source_of(members[0])])):
                result = BandSum(fit, members, band, fit.plugins[0].degree_unit).with_flux(result)
            else:
                result = with_notes(result, _NO_FLUX)
            results.append(result)
        return results

    @cached_property
    def curves(self) -> dict[str, ModelCurve]:
        """The plugins' own model, for each group."""
        if self.variable in _STATES:
            return {}
        ends = np.array([self.bins.min(), self.bins.max()] if self.variable == "time" else [0, 1.0])
        likelihoods = list(map(likelihood_of, self.plugins))
        band = band_of(self.plugins) if self.band is None else self.band
        return {
            name: joint_curve(likelihoods, members, self.variable, ends, band)
            for name, members in self.groups.items()
        }

    def each(self, measure: Callable[[Array], _Row]) -> list[_Row | str]:
        """What `measure` gives for each bin's ends, or the reason why it gives nothing."""
        rows: list[_Row | str] = []
        held_back = DeferredWarnings()
        with without_chatter():
            label = f"Fitting {self.variable} bins"
            for index, ends in enumerate(progress(label, self.bins)):
                place = f"{self.variable} {ends[0]:.10g}-{ends[1]:.10g}"
                try:
                    with held_back.about(place):
                        rows.append(measure(self.intervals[index] if self.intervals else ends))
                except NoResult as error:
                    warn(f"{place}: {error}")
                    rows.append(str(message_of(error)))
        held_back.warn()
        return rows

    def collected(self, rows: Iterable[list[PolarizationResult] | str]) -> BinnedPolarization:
        """From each bin's results."""
        filled = [
            [PolarizationResult(name, notes=(row,)) for name in self.groups]
            if isinstance(row, str)
            else row
            for row in rows
        ]
        columns = dict(zip(self.groups, zip(*filled, strict=True), strict=True))
        return BinnedPolarization(
            self.variable,
            self.bins,
            self.level,
            columns,
            model_curves=self.curves,
            intervals=tuple(self.intervals),
            freed=tuple(self.freed),
        )

    @cached_property
    def _source_shares(self) -> dict[str, float]:
        """Of all events, those of each source."""
        shares = dict.fromkeys(likelihood_of(self.plugins[0]).model.sources, 0.0)
        for plugin in self.plugins:
            likelihood_of(plugin).update()
            for component in likelihood_of(plugin).sky:
                shares[source_of(component.name)] += float(component.expected().sum())
        total = sum(map(n_events_of, self.plugins))
        return {name: counts / total for name, counts in shares.items()}

    def fit(self, ends: Array) -> list[PolarizationResult]:
        """One bin, by maximum likelihood."""
        return self.fit_parts(self.parts(ends), may_be_easy=True)

    def fit_parts(
        self, parts: Sequence[IXPELike], may_be_easy: bool = False
    ) -> list[PolarizationResult]:
        """The same for any plugins. An easy fit's errors are too rough to take differences of."""
        model = self.model()
        freed = {name: model[path] for name, path in self.freed.items()}
        kept = {
            own.name: own_values_kept(own, model, self.groups, self.free) for own in self.plugins
        }
        n_events = sum(map(n_events_of, parts))
        counts = {name: n_events * share for name, share in self._source_shares.items()}
        if self.variable not in ("energy", "weight"):
            let_spectra_bend(model, counts, list(freed.values()), self.band is None)
        for part in parts:
            keep_own_values(part, model, kept[part.name])
        fix_unseen(model, parts)
        may_be_easy &= not freed and min(counts.values()) > _MANY_COUNTS
        if may_be_easy and (fit := fit_without_results(model, *parts, is_easy=True)):
            results = self.read(fit)
            # An eclipse or a flare can leave few of the events to the source.
            if not any(own.flux_error > _EASY_FLUX_ERROR * own.flux for own in results):
                return results
        if (fit := fit_without_results(model, *parts)) is None:
            raise NoResult(
                "The fit failed; a source may be too faint here. Use wider "
                f"bins{Advice(', or components=', '')}."
            )
        values = {
            name: _freed_values(fit, own, self.level) for name, own in freed.items() if own.free
        }
        return [replace(own, parameters={**own.parameters, **values}) for own in self.read(fit)]


def _crossed(binning: Binning, bands: Array) -> BinnedPolarization:
    """With results for each band, named such as "src.main 2-4 keV"."""
    results, curves = {}, dict[str, ModelCurve]()
    for band in bands:
        in_band = replace(binning, band=band)
        binned = in_band.collected(in_band.each(in_band.fit))
        for name, column in binned.items():
            label = f"{name} {band[0]:g}-{band[1]:g} keV"
            results[label] = tuple(replace(result, name=label) for result in column)
            curves |= {label: binned.model_curves[name]} if binned.model_curves else {}
    return replace(binned, _results=results, model_curves=curves)


def polarization_in_bins(
    analysis: IXPELike | AnalysisLike,
    *,
    energy: BinsLike | None = None,
    time: BinsLike | None = None,
    phase: BinsLike | None = None,
    weight: BinsLike | None = None,
    hardness: BinsLike | None = None,
    intensity: BinsLike | None = None,
    components: str | Iterable[str] | None = None,
    free: str | Parameter | Iterable[str | Parameter] = (),
    level: float = ONE_SIGMA,
) -> BinnedPolarization:
    """Fit a constant polarization in each bin of energy, time, phase, state or track weight.

    Fit the whole data first. In each bin q and u, each source's flux and the backgrounds are
    fitted anew. In a bin of time, phase or state each spectrum may also bend, so that its flux is
    right. All else keeps its fitted value. Your model and plugins are left as they are.

    Parameters
    ----------
    analysis : IXPELike, JointLikelihood or BayesianAnalysis
        All its IXPE plugins are used, and no others. The bins are fitted by maximum likelihood.
    energy, time, phase : int, edges, or a list of (low, high) pairs
        Measured keV, mission seconds or cycles. A number divides the whole range evenly: in the
        logarithm for energy, and without the gaps between observations for time. A bin of time or
        phase may itself be a list of pairs. Give one, or `energy` with another to cross them.
    hardness, intensity : int or edges
        Or these: cells of time are sorted by their hard over soft counts, or their counts a second
        on one DU. A number gives bins of equal counts, from soft to hard or from faint to bright.
    weight : int, edges, or a list of (low, high) pairs
        Or give this: the rank, from 0 to 1, of `W_MOM` or `W_NN` among events of the same energy.
        If the events' modulation factors are right, the degree is the same in all these bins.
    components : str or sequence of str, optional
        What to measure: a source, all of whose light is taken together, or "source.component".
        By default every polarized source. The rest keep their polarization, taken as exact.
    free : str, Parameter, or a sequence of those
        Further parameters to fit in each bin, or their paths, such as a photon index. Their values
        are in the results, the table and the figure.
    level : float
        As for `polarization_summary`.

    Returns
    -------
    BinnedPolarization
        For each source or component, a `PolarizationResult` for each bin. It prints as a table.

    Examples
    --------
    >>> binned = polarization_in_bins(jl, energy=[2, 4, 8])
    >>> degrees = [result.degree for result in binned["src"]]
    """
    check_level(level)
    asked = {"energy": energy, "time": time, "phase": phase, "weight": weight}
    asked |= {"hardness": hardness, "intensity": intensity}
    given = {name: value for name, value in asked.items() if value is not None}
    bands = given.pop("energy", None) if len(given) == 2 and weight is None else None
    if len(given) != 1:
        raise IXPEError(
            "Give exactly one of energy=, time=, phase=, hardness=, intensity= and weight=, or "
            "energy= with one of the next four."
        )
    variable, plugins = next(iter(given)), plugins_of(analysis)
    if not plugins:
        raise IXPEError(
            "polarization_in_bins needs the events: pass an IXPELike, or a JointLikelihood or "
            f"BayesianAnalysis that has one; got a {type(analysis).__name__}."
        )
    bins, intervals = _bins_and_parts(variable, given[variable], plugins)
    for plugin in plugins:
        check_result(plugin)
    groups = measured_groups(plugins[0].likelihood_model, components)
    paths = [
        getattr(wanted, "path", wanted)
        for wanted in ([free] if isinstance(free, str | Parameter) else free)
    ]
    binning = Binning(plugins, variable, bins, groups, paths, level, intervals)
    if bands is not None:
        return _crossed(binning, asked_bins("energy", bands, plugins))
    return binning.collected(binning.each(binning.fit))
