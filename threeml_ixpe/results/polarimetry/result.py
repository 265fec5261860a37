"""`PolarizationResult`: one measured polarization, from a fit or from an aperture."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum
from html import escape
from math import isnan, nan
from textwrap import fill

import numpy as np

from threeml_ixpe.results.polarimetry.intervals import (
    DETECTION_LEVEL,
    degree_and_angle,
    sigmas_of_level,
)
from threeml_ixpe.typing import Array

DETECTION_SIGMA = sigmas_of_level(DETECTION_LEVEL)


def _decimals(error: float, otherwise: int) -> int:
    """Enough for two digits of the error."""
    return int(np.clip(1 - np.floor(np.log10(error)), 0, 8)) if error > 0 else otherwise


@dataclass(frozen=True)
class Notation:
    """How measurements are written. The defaults are for a terminal."""

    error: str = "{} +- {}"
    interval: str = "{} -{} +{}"
    power: str = "{}e{}"
    sigmas: str = "{:.1f} sigma"
    missing: str = "-"
    unconstrained: str = "unconstrained"

    def _written(self, form: str, digits: int, value: float, *errors: float) -> str:
        text = self.missing if np.isnan(value) else f"{value:.{digits}f}"
        return form.format(text, *(f"{e:.{digits}f}" for e in errors)) if errors[-1] > 0 else text

    def with_error(self, value: float, error: float) -> str:
        """Such as "0.301 +- 0.012". A NaN error is left out."""
        return self._written(self.error, _decimals(error, 3), value, error)

    def with_interval(self, value: float, ends: tuple[float, float], scale: float = 1.0) -> str:
        """Such as "30.1 -1.2 +1.3", after multiplying by `scale`."""
        value, below, above = scale * np.array([value, value - ends[0], ends[1] - value])
        return self._written(self.interval, _decimals(max(below, above), 1), value, below, above)


PLAIN = Notation()
#: For math mode, in which a missing value is nothing at all.
LATEX = Notation(
    r"{} \pm {}", "{}_{{-{}}}^{{+{}}}", r"{} \times 10^{{{}}}", r"{:.1f}\sigma", "", ""
)


class PrintedTable:
    """Prints as aligned text, and as HTML in Jupyter. Subclasses give the cells and the notes."""

    def _headlines(self) -> Sequence[str]:
        return []

    def _cells(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def _footnotes(self) -> Sequence[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines.insert(1, "  ".join("-" * width for width in widths))
        above, below = (
            [fill(note, 100, subsequent_indent="  ") for note in notes]
            for notes in (self._headlines(), self._footnotes())
        )
        return "\n".join(above + [""] * bool(above) + lines + below)

    def _repr_html_(self) -> str:
        heading, *body = self._cells()
        table = _html_row(heading, "th") + "".join(_html_row(row, "td") for row in body)
        notes = "<br>".join(map(escape, self._footnotes()))
        above = "".join(f"<p>{escape(line)}</p>" for line in self._headlines())
        return f"{above}<table>{table}</table><p><small>{notes}</small></p>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


@dataclass(frozen=True)
class FittedParameter:
    """One of a polarization model's own parameters. `interval` holds the ends."""

    value: float
    error: float
    interval: tuple[float, float]
    unit: str


class SearchNote(Enum):
    """Whether a significance allows for the search over a polarization's shape, and the note."""

    SHAPE_IGNORED = (
        "The significance and MDP99 do not allow for the polarization's free shape, so a weak "
        "detection may be false."
    )
    SHAPE_ALLOWED = "The significance and MDP99 allow for the polarization's free shape."
    ANGLE_IGNORED = (
        "The significance and MDP99 count the angle's free parameters, but not the search among "
        "side maxima. That needs the analysis with its events, and one of the ready angle models."
    )
    ANGLE_ALLOWED = "The significance and MDP99 allow for the search over the angle's shape."


@dataclass(frozen=True, eq=False, repr=False)
class PolarizationResult(PrintedTable):
    """The polarization of one spectral component of a fit, or of an `Aperture`.

    Degrees are fractions, whatever the model's unit. Angles are degrees from north through east.
    What does not apply is NaN, and `notes` say why. It prints as a table.

    Attributes
    ----------
    name : str
        "source.component" from a fit, "pcube" or "mle" from an aperture, or a rung of a ladder.
    q, u : float
        Normalized Stokes parameters: the best fit, the posterior mean, or an aperture's estimate.
    covariance : ndarray, shape (2, 2)
        Of q and u.
    degree, angle : float
        Those of (q, u), with no correction for the degree's upward bias.
    degree_interval, angle_interval : (float, float)
        The ends, not the errors. The angle's may pass +-90, and span 180 if it is unknown.
        They hold 68.27% unless another `level` was asked for.
    significance : float
        Against no polarization, in two-sided Gaussian sigmas: 2.58 is 99% confidence.
    mdp99 : float
        The degree that noise alone exceeds one time in a hundred.
    upper_limit : float
        On the degree, at 99%; NaN when polarization is detected.
    degree_unit : {"percent", "fraction", None}
        How the model's `LinearPolarization` degree was read.
    notes : tuple of str
    samples : ndarray of shape (2, n), or None
        Posterior samples of q and u.
    counts : int or None
        The events in the aperture; None for a fit.
    background_counts : float
        How many of them the background accounts for; 0 if none was subtracted, NaN for a fit.
    leakage : (float, float)
        What an aperture's estimate subtracted from q and u for polarization leakage; NaN for a fit.
    q_interval, u_interval : (float, float)
        The ends of profile intervals, where the likelihood is far from Gaussian; otherwise NaN.
    parameters : mapping
        Of a polarization that depends on energy, time, phase or place: each free parameter's
        `value`, `error`, `interval` and `unit`, by names such as "rate" and "degree.b".
    flux, flux_error : float
        Of a fit: the observed (absorbed) energy flux in the band, in erg / (s cm^2), averaged over
        the exposure. The error is statistical.

    Examples
    --------
    >>> result = polarization_summary(jl)["src"]
    >>> result.detected
    True
    >>> Aperture(data).pcube()
    <PolarizationResult pcube: q = ... +- ..., u = ... +- ...>
    """

    name: str
    q: float = nan
    u: float = nan
    covariance: Array = field(default_factory=lambda: np.full((2, 2), nan))
    degree: float = nan
    degree_interval: tuple[float, float] = (nan, nan)
    angle: float = nan
    angle_interval: tuple[float, float] = (nan, nan)
    significance: float = nan
    mdp99: float = nan
    upper_limit: float = nan
    degree_unit: str | None = None
    notes: tuple[str, ...] = ()
    samples: Array | None = None
    _: KW_ONLY
    counts: int | None = None
    background_counts: float = nan
    leakage: tuple[float, float] = (nan, nan)
    q_interval: tuple[float, float] = (nan, nan)
    u_interval: tuple[float, float] = (nan, nan)
    parameters: Mapping[str, FittedParameter] = field(default_factory=dict)
    flux: float = nan
    flux_error: float = nan
    _search: SearchNote | None = None

    @property
    def q_error(self) -> float:
        """The standard deviation of q."""
        return float(np.sqrt(self.covariance[0, 0]))

    @property
    def u_error(self) -> float:
        """The standard deviation of u."""
        return float(np.sqrt(self.covariance[1, 1]))

    @property
    def degree_error(self) -> float:
        """A linear error on the degree. For a weak detection use `degree_interval`."""
        return self._error_toward(np.arctan2(self.u, self.q))

    @property
    def angle_deg(self) -> float:
        """The same as `angle`, but a number even where the degree is exactly zero."""
        return float(degree_and_angle(self.q, self.u)[1])

    @property
    def angle_error_deg(self) -> float:
        """A linear error on the angle. For a weak detection use `angle_interval`."""
        across = self._error_toward(np.arctan2(self.u, self.q) + np.pi / 2)
        return float(np.degrees(across / (2 * self.degree))) if self.degree else np.inf

    @property
    def detected(self) -> bool:
        """Whether polarization is detected at 99% confidence."""
        return bool(self.significance > DETECTION_SIGMA)

    def _error_toward(self, direction_rad: float) -> float:
        direction = np.array([np.cos(direction_rad), np.sin(direction_rad)])
        # Along a fixed degree or angle the variance is zero, and may round to just below.
        return float(np.sqrt(np.maximum(direction @ self.covariance @ direction, 0)))

    def __repr__(self) -> str:
        cells = cells_of(self)
        shown = ["degree (%)"] if isnan(self.q) else ["q", "u"]
        values = ", ".join(f"{heading} = {cells[heading]}" for heading in shown)
        return f"<PolarizationResult {self.name}: {values}>"

    def _cells(self) -> list[tuple[str, str]]:
        return [
            ("", self.name),
            *(cells_of(self) | flux_cells(self) | parameter_cells(self)).items(),
        ]

    def _footnotes(self) -> list[str]:
        if self.counts is None:
            return list(self.notes)
        events = f"The aperture holds {self.counts} events"
        if not self.background_counts:
            return [f"{events}; no background was subtracted.", *self.notes]
        return [f"{events}, of which {self.background_counts:.0f} are background.", *self.notes]


def with_notes(result: PolarizationResult, *notes: str) -> PolarizationResult:
    """The result with more notes."""
    return replace(result, notes=(*result.notes, *notes))


def flux_cells(result: PolarizationResult, notation: Notation = PLAIN) -> dict[str, str]:
    """Its flux as text by heading, if it has one."""
    if not result.flux > 0:
        return {}
    power = int(np.floor(np.log10(np.nanmax([result.flux, result.flux_error]))))
    text = notation.with_error(result.flux / 10.0**power, result.flux_error / 10.0**power)
    text = f"({text})" if result.flux_error > 0 else text
    return {"flux (erg/s/cm2)": notation.power.format(text, power)}


def parameter_cells(result: PolarizationResult) -> dict[str, str]:
    """Its model's own parameters as text, by heading. A constant degree has a row already."""
    cells = {}
    for name, fitted in result.parameters.items():
        heading = "model's angle" if name == "angle" else name
        if name != "degree":
            heading += f" ({fitted.unit})" if fitted.unit else ""
            cells[heading] = PLAIN.with_interval(fitted.value, fitted.interval)
    return cells


def cells_of(result: PolarizationResult, notation: Notation = PLAIN) -> dict[str, str]:
    """The result as text, by the heading of each quantity."""

    def stokes(value: float, error: float, ends: tuple[float, float]) -> str:
        if isnan(ends[0]):
            return notation.with_error(value, error)
        return notation.with_interval(value, ends)

    def number(form: str, value: float) -> str:
        return notation.missing if isnan(value) else form.format(value)

    angle = notation.with_interval(result.angle, result.angle_interval)
    return {
        "q": stokes(result.q, result.q_error, result.q_interval),
        "u": stokes(result.u, result.u_error, result.u_interval),
        "degree (%)": notation.with_interval(result.degree, result.degree_interval, 100),
        "angle (deg)": notation.unconstrained if np.ptp(result.angle_interval) > 179.9 else angle,
        "significance": number(notation.sigmas, result.significance),
        "MDP99 (%)": number("{:.3g}", 100 * result.mdp99),
        "99% limit (%)": number("< {:.3g}", 100 * result.upper_limit),
    }
