"""What a plugin holds, as text and as HTML."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

from threeml_ixpe.data.good_times import total_length
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.io.event_files.discovery import find_readme
from threeml_ixpe.likelihood.components.background import ARCSEC2_PER_ARCMIN2, SolarBackground
from threeml_ixpe.likelihood.corrections import Parameters, correction_parameters
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.loading import looks_for_solar
from threeml_ixpe.likelihood.track_weights.measurement import TrackWeights
from threeml_ixpe.settings import Settings


@dataclass(frozen=True)
class Description:
    """A title and labelled lines."""

    title: str
    rows: tuple[tuple[str, str], ...]

    def as_text(self) -> str:
        """For a terminal."""
        width = max(len(label) for label, _ in self.rows)
        return "\n".join([self.title, *(f"  {label:{width}}  {text}" for label, text in self.rows)])

    def as_html(self) -> str:
        """For Jupyter. File names and header text stay text."""
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        lines = (cell("th", escape(label)) + cell("td", escape(text)) for label, text in self.rows)
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<table><caption>{escape(self.title)}</caption>{body}</table>"

    __repr__ = as_text
    _repr_html_ = as_html


def _by_detector(telescopes: Sequence[Telescope], text_of: Callable[[Telescope], str]) -> str:
    """One text if all detectors share it, and else each one's."""
    texts = {telescope.number: text_of(telescope) for telescope in telescopes}
    if len(set(texts.values())) == 1:
        return texts[telescopes[0].number]
    return ", ".join(f"DU{number}: {text}" for number, text in texts.items())


def _psf(telescope: Telescope) -> str:
    n_rolls = len(getattr(telescope.psf, "mixture", ()))
    return (telescope.psf_choice or telescope.psf.name) + f", over {n_rolls} rolls" * bool(n_rolls)


def _filter(telescope: Telescope) -> str:
    response = telescope.response
    return f"{'gray' if response.is_gray else 'open'} ({response.filter_basis})"


def _track_weights(tracks: TrackWeights) -> str:
    facts = []
    if tracks.modulation is not None:
        files = ", ".join(
            name for response in tracks.modulation.responses for name in response.files
        )
        facts.append(f"the responses above, times the weighted-to-unweighted ratios of {files}")
    if tracks.backgrounds is not None:
        facts.append("the backgrounds have their own distributions")
    elif tracks.is_compared:
        facts.append("the backgrounds' distribution shows no difference from the sources'")
    return "; ".join(facts) or "taken as calibrated"


def _solar(dataset: Dataset, settings: Settings) -> str:
    observation, solar = dataset.selected.observation, dataset.solar
    if not looks_for_solar(observation, settings):
        return "not looked for"
    eclipses = "the housekeeping file" if observation.eclipses is not None else "the orbit's period"
    if solar is None or not SolarBackground.is_in(dataset):
        return f"no flare and no glow found (eclipses from {eclipses})"
    kinds = [f"flares for {solar.flare_share:.0%} of the time"] * bool(solar.flare_share)
    kinds += ["a glow in sunlight"] * solar.has_glow
    means = ", ".join(f"{rate:.2g}" for rate in dataset.mean_solar_rates() * ARCSEC2_PER_ARCMIN2)
    return f"{' and '.join(kinds)} (eclipses from {eclipses}); {means} counts / (s arcmin^2)"


def _calibration(dataset: Dataset, nuisance: Parameters) -> str:
    texts = [
        f"{key} = {nuisance[key].value:.3g} "
        + (f"(prior {prior.mean:g} +- {prior.sigma:g})" if nuisance[key].free else "(fixed)")
        for key, prior in dataset.telescopes[0].priors.items()
    ]
    texts += ["the DUs' backgrounds differ at low energy"] * (dataset.detector_factors is not None)
    return ", ".join(texts) or "taken as exact"


def describe(
    name: str,
    dataset: Dataset,
    settings: Settings,
    nuisance: Parameters,
    likelihood: Likelihood | None,
) -> Description:
    """The files, exposure, counts, responses and weights, and the model's grids if there is one."""
    selected, telescopes = dataset.selected, dataset.telescopes
    rows = [("Selection", str(selected.cuts))]
    if (lost := selected.cuts.lost_aspect) is not None:
        rows.append(("Aspect", f"lost for {total_length(lost):.0f} s, which are dropped"))
    if planets := selected.observation.detectors[0].header.get("PLEPHEM"):
        rows.append(("Times", f"barycentred with {planets}"))
    if (path := selected.observation.detectors[0].path) and (readme := find_readme(path)):
        rows.append(("Read", str(readme)))
    for index, detector in enumerate(selected.observation.detectors):
        exposure = "exposure map" if detector.exposure_map else "nominal exposure"
        counts = f"{selected.counts[index].sum()} events in {dataset.live_times_s[index]:.6g} s"
        rows += [
            (f"DU{detector.number}", detector.origin),
            ("", f"{counts} live; {exposure}"),
            ("", ", ".join(dataset.telescopes[index].response.files)),
        ]
    rows.append(("PSF", _by_detector(telescopes, _psf)))
    if any(slices.dead_time for slices in selected.slices_by_du):
        rows.append(("Dead time", "follows the count rate"))
    if settings.background:
        rows.append(("Solar", _solar(dataset, settings)))
    rows.append(("Filter", _by_detector(telescopes, _filter)))
    leakage = _by_detector(telescopes, lambda own: "on" if own.leakage else "off")
    tracks = dataset.track_weights
    weights = [
        f"position (leakage {leakage})",
        "energy",
        f"modulation factor ({'per event' if tracks else 'by energy'})",
    ]
    if selected.events.particle_character is not None:
        weights.append("particle character")
    if likelihood is not None:
        weights += [f"{axis} ({likelihood.bins[axis]} bins)" for axis in likelihood.timeline.axes]
        weights += [
            f"time (the measured light curve of {images.decomposition.shape.name})"
            for images in likelihood.source_images
            if images.curve
        ]
    rows.append(("Weights", ", ".join(weights)))
    if tracks is not None:
        rows.append((tracks.name, _track_weights(tracks)))
    if (dataset.photon_efficiency < 1).any():
        kept = ", ".join(f"{share:.3f}" for share in dataset.photon_efficiency)
        rows.append(("Particle cut", f"keeps {kept} of the photons"))
    elif dataset.particle_cut is not None:
        names = {"flag": "drops the events that BKG_TAG or the archive flags"}
        rows.append(("Particle cut", names.get(cut := str(dataset.particle_cut), cut)))
    neutral = correction_parameters(tuple(telescope.number for telescope in telescopes))
    corrections = [
        f"{key} = {nuisance[key].value:.4g}{' (free)' if nuisance[key].free else ''}"
        for key, default in neutral.items()
        if nuisance[key].free or nuisance[key].value != default.value
    ]
    rows.append(("Calibration", _calibration(dataset, nuisance)))
    rows.append(("Corrections", ", ".join(corrections) or "none"))
    if likelihood is not None and likelihood.view.source:
        rows.append(("Source", f"{likelihood.view.source} alone"))
    for shared, own in likelihood.view.pairs if likelihood else ():
        rows.append(("Own", f"{shared.path} = {own.value:.4g}{' (free)' * own.free}"))
    for component in likelihood.sky if likelihood else ():
        if unit := component.emission.polarization.degree_unit:
            rows.append(("Degree", f"of {component.name} is read as {unit}"))
    title = f"IXPELike {name}: observation {selected.observation.obs_id}"
    return Description(f"{title}, {len(selected.events)} events", tuple(rows))
