"""Laying a model on the events: whether its sources are in reach, and the automatic alignment."""

import copy
import zlib
from typing import Any, TypeAlias

import numpy as np
from astromodels import Parameter

from threeml_ixpe.data.events import Observation
from threeml_ixpe.errors import Advice, IXPEError, Option, warn
from threeml_ixpe.likelihood.alignment.image_fit import check_position_angles
from threeml_ixpe.likelihood.alignment.offsets import (
    FoundOffsets,
    ImageSearch,
    Offsets,
    depends_on_start,
    offset_text,
    rounded,
)
from threeml_ixpe.likelihood.corrections import offset_keys
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.shapes import SkyShape
from threeml_ixpe.plugin.binding import note_of
from threeml_ixpe.plugin.nuisance import Nuisance
from threeml_ixpe.private_api import set_internal_value, values_restored

# Each source's kind of shape with its fixed values: all that decides where its image lies.
_Layout: TypeAlias = frozenset[tuple[Any, ...]]

_CORRECT_POSITIONS = Advice(
    "Correct the model's positions, or call estimate_pointing_offsets() or use_pointing_offsets() "
    "on the plugin",
    "Give the source's position with --center, or correct it in the --model",
)
_POSITION_NAMES = ("ra", "dec", "l", "b", "lon0", "lat0")
# In a smaller region a shift cannot be told from a change of flux and background.
_LEAST_AREA_ARCSEC2 = np.pi * 18.0**2


def check_reach(likelihood: Likelihood) -> None:
    """Warn of sources too far away to add any light; refuse a model with no others."""
    lost = [
        images.decomposition.shape.name
        for images in likelihood.source_images
        if not any(len(term.points.east) for term in images.image_terms)
    ]
    message = (
        f"No light from {', '.join(lost)} reaches the region "
        f"({likelihood.dataset.selected.cuts.region.description}): it is off IXPE's field. "
        "Check its coordinates (ICRS degrees), and its size or template."
    )
    if lost and len(lost) == len(likelihood.sources):
        raise IXPEError(message)
    if lost:
        warn(message)


def estimate_offsets(likelihood: Likelihood) -> Offsets:
    """Each DU's offset that best lays the model on its image."""
    if not likelihood.sources:
        raise IXPEError("The model has no source to align on. Pass one that has.")
    likelihood.update()
    check_reach(likelihood)
    search, offsets = ImageSearch(likelihood), {}
    for detector in likelihood.dataset.selected.observation.detectors:
        match = search.by_du[detector.number].best_match()
        if match.doubt:
            raise IXPEError(
                f"{detector.origin} {match.doubt}. Check the model's positions, or set the offsets "
                "with fix_pointing_offsets."
            )
        offsets[detector.number] = rounded(match.offset)
    return offsets


class Alignment:
    """Checks each layout of sources once, and remembers the alignment that it needed.

    A model with those sources or some of them, such as a clone or a null model, gets the same
    alignment without a word. An automatic offset is a fixed nuisance parameter whose note gives its
    value and the events that it was measured on. With any other note or value, it is the user's.
    """

    def __init__(self, observation: Observation, aligns: bool) -> None:
        self.aligns, self._is_replica = aligns, False
        self._events_ids = {
            detector.number: f"{zlib.crc32(detector.events.east[:1000].tobytes()):08x}"
            for detector in observation.detectors
        }
        # Layouts that were aligned or found in place, and all that were checked.
        self._settled: dict[_Layout, Offsets] = {}
        self._checked: set[_Layout] = set()
        # The layout that was last checked, and the one that the plugin was last given.
        self._current: _Layout = frozenset()
        self._aligned: _Layout = frozenset()
        self._is_in_place: dict[_Layout, bool] = {}

    def inherited(self, is_replica: bool) -> "Alignment":
        """For a subset, or for a replica, whose events are where its model put them."""
        twin = copy.copy(self)
        twin.learn_from(self)
        twin._is_replica = self._is_replica or is_replica
        return twin

    def learn_from(self, other: "Alignment") -> None:
        """Take over what is known of the layouts so far."""
        self._settled, self._checked = dict(other._settled), set(other._checked)

    def align(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        """Move the model onto an image that is clearly off, or else warn of it."""
        layout = self._current = self._aligned = _layout_of(likelihood)
        self._is_in_place = {}
        held = self._automatic_offsets(nuisance, held_only=True)
        if (settled := self._settled_for(layout, held)) is not None:
            self._apply(settled, nuisance)
        elif self._is_replica or not layout:
            return
        elif layout in self._checked:
            self._apply(held or self._related(layout), nuisance)
        else:
            self._align_new(likelihood, nuisance, held or self._related(layout))

    def _settled_for(self, layout: _Layout, held: Offsets) -> Offsets | None:
        """The alignment of a layout that has all of these sources, if there is one."""
        wider = [offsets for settled, offsets in self._settled.items() if layout <= settled]
        if held and held in wider:
            return held
        # A null model may be too faint to show the offset that the whole model needed.
        return self._settled.get(layout) or next(
            filter(None, reversed(wider)), {} if wider else None
        )

    def _related(self, layout: _Layout) -> Offsets:
        """The latest alignment of a model that shares a source with this one."""
        shared = (
            offsets for settled, offsets in reversed(self._settled.items()) if settled & layout
        )
        return next(filter(None, shared), {})

    def _align_new(self, likelihood: Likelihood, nuisance: Nuisance, kept: Offsets) -> None:
        check_reach(likelihood)
        self._checked.add(self._current)
        automatic = [number for number in self._events_ids if _is_automatic(nuisance, number)]
        unsettled, doubt = list(self._events_ids), ""
        if not (self.aligns and automatic and _can_be_aligned(likelihood)):
            self._apply(kept, nuisance)
        else:
            found, is_new = self._search(likelihood, kept)
            self._apply(found.offsets, nuisance)
            if moved := [n for n in automatic if is_new and n in found.offsets]:
                moves = "; ".join(f"DU{n} {offset_text(found.offsets[n])}" for n in moved)
                warn(
                    "The image is off the model's position, so the model was moved onto it: "
                    f"{moves} (arcsec). Check that this is the source you mean; "
                    f"{Option('align', False)} leaves it in place."
                )
            unsettled = [n for n in unsettled if found.doubt or n not in automatic]
            doubt = found.doubt
            if found.offsets or not doubt:
                self._settled[self._current] = found.offsets
        if _warn_if_off(likelihood, nuisance, unsettled, doubt):
            return
        if not doubt and not any(map(_can_move, _shapes(likelihood))):
            self._settled.setdefault(self._current, kept)
        if not _free_shape_parameters(likelihood):
            check_position_angles(likelihood)

    def _search(self, likelihood: Likelihood, kept: Offsets) -> tuple[FoundOffsets, bool]:
        """The alignment, and whether it is a new one."""
        search = ImageSearch(likelihood)
        if kept and not search.shifts_from(kept):
            return FoundOffsets(kept), False
        if search.is_in_place():
            # A model too faint or too smooth to tell takes what an earlier one measured.
            earlier = next(filter(None, reversed(self._settled.values())), {})
            return FoundOffsets({} if search.shifts_from(earlier) else earlier), False
        found = search.alignment()
        if depends_on_start(likelihood, _free_shape_parameters(likelihood), found.offsets):
            return FoundOffsets({}, "the shift depends on a shape that is yet to be fitted"), False
        return found, True

    def _is_outdated(self, likelihood: Likelihood, nuisance: Nuisance) -> bool:
        """Whether the model was moved onto the image, and its positions were corrected since."""
        if self._is_replica or not any(self._settled.values()):
            return False
        if (layout := _layout_of(likelihood)) == self._aligned or not _can_be_aligned(likelihood):
            return False
        if not (offsets := self._automatic_offsets(nuisance, held_only=False)):
            return False
        if layout not in self._is_in_place:
            likelihood.update()
            search = ImageSearch(likelihood)
            self._is_in_place[layout] = bool(search.shifts_from(offsets)) and search.is_in_place()
        return self._is_in_place[layout]

    def log_like(self, likelihood: Likelihood, nuisance: Nuisance) -> float:
        """A corrected position must not be shifted a second time, even before `follow_edits`."""
        if not self._is_outdated(likelihood, nuisance):
            return likelihood.log_like()
        numbers = [number for number in self._events_ids if _is_automatic(nuisance, number)]
        with values_restored(offsets := [nuisance[key] for n in numbers for key in offset_keys(n)]):
            for offset in offsets:
                set_internal_value(offset, 0.0)
            return likelihood.log_like()

    def follow_edits(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        """Undo an alignment that corrected positions have outdated, or else `check_edits`."""
        if self._is_outdated(likelihood, nuisance):
            self._apply({}, nuisance)
            self._current = _layout_of(likelihood)
            warn("The model's positions now match the image, so its alignment was undone.")
        self.check_edits(likelihood, nuisance)

    def check_edits(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        """Check a model whose sources or fixed positions have changed. Nothing is moved."""
        layout = _layout_of(likelihood)
        if layout == self._current or self._is_replica:
            return
        self._current = layout
        if layout in self._settled or not any(layout <= checked for checked in self._checked):
            likelihood.update()
            check_reach(likelihood)
            _warn_if_off(likelihood, nuisance, list(self._events_ids))

    def check_position_frame(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        """Warn of positions that were fitted after the model had been moved onto the image."""
        shapes = _shapes(likelihood)
        is_aligned = not self._is_replica and self._automatic_offsets(nuisance, held_only=False)
        if is_aligned and shapes and all(map(_can_move, shapes)):
            warn(
                f"The position of {', '.join(shape.name for shape in shapes)} was freed after the "
                "model had been moved onto the image, so it is fitted relative to that shift. To "
                "measure it, "
                f"{Advice('call fix_pointing_offsets() on the plugin first', 'add --no-align')}."
            )

    def check_fitted_shapes(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        """Compare the image with free shapes again, now that they are fitted."""
        if self._is_replica or not _free_shape_parameters(likelihood):
            return
        if not _warn_if_off(likelihood, nuisance, list(self._events_ids)):
            check_position_angles(likelihood)

    def _note(self, number: int, value: float) -> str:
        return f"aligned at {value:+.2f} on events {self._events_ids[number]}"

    def _automatic_offsets(self, nuisance: Nuisance, held_only: bool) -> Offsets:
        """Those that were measured on these events; `held_only` asks that the model holds them."""
        offsets = {}
        for number in self._events_ids:
            east, north = (nuisance[key] for key in offset_keys(number))
            is_ours = note_of(east) == self._note(number, east.value)
            if is_ours and _is_automatic(nuisance, number) and not (held_only and east.is_root):
                offsets[number] = east.value, north.value
        return offsets

    def _apply(self, offsets: Offsets, nuisance: Nuisance) -> None:
        for number in self._events_ids:
            if _is_automatic(nuisance, number):
                values = offsets.get(number, (0.0, 0.0))
                for key, value in zip(offset_keys(number), values, strict=True):
                    note = self._note(number, value) if number in offsets else ""
                    nuisance.set_automatically(key, value, note)


def _shapes(likelihood: Likelihood) -> list[SkyShape]:
    return [source.shape for source in likelihood.sources]


def _layout_of(likelihood: Likelihood) -> _Layout:
    return frozenset(
        (
            type(shape.node).__name__,
            *(str(setting.value) for setting in shape.dependencies.properties),
            *(
                None
                if parameter.free or parameter.has_auxiliary_variable
                else round(float(parameter.value), 9)
                for parameter in shape.dependencies.parameters
            ),
        )
        for shape in _shapes(likelihood)
    )


def _can_move(shape: SkyShape) -> bool:
    return any(p.free and p.name in _POSITION_NAMES for p in shape.dependencies.parameters)


def _free_shape_parameters(likelihood: Likelihood) -> list[Parameter]:
    """Sizes and the like, but no positions."""
    parameters = (p for shape in _shapes(likelihood) for p in shape.dependencies.parameters)
    return [p for p in parameters if p.free and p.name not in _POSITION_NAMES]


def _is_large_enough(likelihood: Likelihood) -> bool:
    return bool(likelihood.dataset.grid.coverage.sum() > _LEAST_AREA_ARCSEC2)


def _can_be_aligned(likelihood: Likelihood) -> bool:
    shapes = _shapes(likelihood)
    return bool(shapes) and _is_large_enough(likelihood) and not any(map(_can_move, shapes))


def _is_automatic(nuisance: Nuisance, number: int) -> bool:
    """Whether the user has left a DU's offsets alone."""

    def is_untouched(key: str) -> bool:
        parameter, note = nuisance[key], note_of(nuisance[key])
        if parameter.free or parameter.has_auxiliary_variable or nuisance.is_set(key):
            return False
        if not note:
            return bool(parameter.value == 0)
        is_rounded = round(parameter.value, 2) == parameter.value
        return is_rounded and note.startswith(f"aligned at {parameter.value:+.2f} ")

    return all(map(is_untouched, offset_keys(number)))


def _warn_if_off(
    likelihood: Likelihood, nuisance: Nuisance, numbers: list[int], doubt: str = ""
) -> bool:
    """Warn of these DUs' images if no fit would bring the model onto them; say if any is off."""
    pairs = {number: [nuisance[key] for key in offset_keys(number)] for number in numbers}
    fixed = {
        number: (east.value, north.value)
        for number, (east, north) in pairs.items()
        if not any(offset.free or offset.has_auxiliary_variable for offset in (east, north))
    }
    if not fixed or not _is_large_enough(likelihood) or all(map(_can_move, _shapes(likelihood))):
        return False
    shifts = ImageSearch(likelihood).shifts_from(fixed)
    if shifts:
        found = "; ".join(f"DU{number} by {offset_text(shift)}" for number, shift in shifts.items())
        reason = f" It was not moved, since {doubt}." if doubt else ""
        warn(
            f"The image is not where the model puts it: {found} (arcsec). That biases fluxes and "
            f"can bias polarization.{reason} {_CORRECT_POSITIONS}."
        )
    return bool(shifts)
