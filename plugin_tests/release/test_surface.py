"""A program written for a release keeps working: today's surface holds all of its surface.yml."""

import ast
import re
import shlex

import pytest

import threeml_ixpe
from plugin_tests.release import stored, surface
from plugin_tests.release.releases import FIRST, RELEASES
from threeml_ixpe.cli import main

pytestmark = pytest.mark.filterwarnings("error::threeml_ixpe.IXPEWarning")

SURFACES = {release: release.record("surface") for release in RELEASES}

# The only defaults that may differ from a release's, and what they may be.
CHANGED_DEFAULTS = {
    # "auto" still takes the "caldb" PSF for what the release drew; test_stored.py holds it to that.
    (FIRST, "IXPELike", "psf"): "auto",
    (FIRST, "Aperture", "psf"): "auto",
    (FIRST, "simulate_observation", "psf"): "auto",
    # None is "as the file records, else open", and the release's files record nothing.
    (FIRST, "IXPELike", "gray_filter"): None,
    (FIRST, "Aperture", "gray_filter"): None,
}


def recorded(part):
    return [(release, name) for release in RELEASES for name in SURFACES[release][part]]


def parse(signature):
    """The positional names, each named parameter's default or None, and the rest of the def."""
    given = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [argument.arg for argument in given.posonlyargs + given.args]
    padded = [None] * (len(positional) - len(given.defaults)) + given.defaults
    names = positional + [argument.arg for argument in given.kwonlyargs]
    defaults = [node and ast.unparse(node) for node in padded + given.kw_defaults]
    return positional, dict(zip(names, defaults, strict=True)), given


def breaks(release, name, old, new):
    """Why a call that suits the signature `old` could fail, or mean something else, with `new`."""
    (old_order, old_defaults, before), (order, defaults, now) = parse(old), parse(new)
    found = []
    if order[: len(old_order)] != old_order:
        found.append(f"the positional parameters {old_order} are now {order}")
    if len(now.posonlyargs) > len(before.posonlyargs):
        found.append("a parameter can no longer be named")
    if (before.vararg and not now.vararg) or (before.kwarg and not now.kwarg):
        found.append("it takes no further arguments")
    found += [f"{key} is gone" for key in old_defaults if key not in defaults]
    for key, default in defaults.items():
        allowed = [old_defaults.get(key)]
        if (release, name, key) in CHANGED_DEFAULTS:
            allowed.append(repr(CHANGED_DEFAULTS[release, name, key]))
        if default is None and old_defaults.get(key, "new") is not None:
            found.append(f"{key} is now required")
        elif allowed[0] not in (None, "...") and default not in allowed:
            found.append(f"the default of {key} went from {allowed[0]} to {default}")
    return [f"{name}: {reason}" for reason in found]


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("(a, b=1, *, c=None, **rest)", True),
        ("(a=0, b=1, c=None, d=2, *, e=3, **others)", True),
        ("(x, b=1, *, c=None, **rest)", False),
        ("(b=1, a=0, *, c=None, **rest)", False),
        ("(a, *, b=1, c=None, **rest)", False),
        ("(a, /, b=1, *, c=None, **rest)", False),
        ("(a, b, *, c=None, **rest)", False),
        ("(a, b=2, *, c=None, **rest)", False),
        ("(a, b=1, **rest)", False),
        ("(a, b=1, *, c=None, d, **rest)", False),
        ("(a, b=1, *, c=None)", False),
    ],
)
def test_what_counts_as_compatible(new, is_compatible):
    assert (not breaks(FIRST, "f", "(a, b=1, *, c=None, **rest)", new)) == is_compatible


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return surface.library(tmp_path_factory.mktemp("surface"), max(RELEASES))


@pytest.mark.parametrize(("release", "label"), recorded("library"), ids=str)
def test_modules_and_returned_objects_keep_what_they_had(library, release, label):
    old, new = SURFACES[release]["library"][label], library[label]
    if isinstance(old, str):
        old = SURFACES[release]["library"][old]
    lost = [f"{part}: {x}" for part in old for x in old[part] if x not in new.get(part, ())]
    assert not lost
    for name, call in old.get("calls", {}).items():
        assert not breaks(release, name, call, new["calls"][name])


@pytest.mark.parametrize(("release", "name"), recorded("commands"), ids=str)
def test_commands_keep_their_flags_and_choices(release, name):
    old, new = SURFACES[release]["commands"][name], surface.command(name)
    assert not set(old["flags"]) - set(new["flags"])
    for flag, values in old["flags"].items():
        if values.startswith("{"):
            assert set(re.findall(r"\w+", values)) <= set(re.findall(r"\w+", new["flags"][flag]))
        else:
            assert new["flags"][flag] == values, flag
    assert all(new["required"].count(x) <= old["required"].count(x) for x in new["required"])


INSTRUMENT = (
    "--detectors 1 3 --psf caldb --no-leakage --gray-filter --degree-unit percent "
    "--frequency 29.6 -3.7e-10 --epoch-mjd 59630.0"
)
SELECTION = (
    "--no-align --time-range 60370 60370.2 --time-range 60371 60372 --position-angle 1 -20.5 "
    "--position-angle 2 100 --responses caldb --no-event-modulation --particle-cut flag "
    "--psf round --no-gray-filter"
)
SPECTRUM = "--spectrum tbabs*(diskbb+powerlaw) --fix NH=0.5 --fix powerlaw.index=-2 --start kT=1.2"


@pytest.mark.parametrize(
    "line",
    [
        "fit absent --center 83.6 -22.0 --radius 99.5 --energy-range 2.5 6 --exposure 1e5",
        "fit absent other --region a.reg --phase-column PHASE --particle-cut 0.5 --leakage",
        f"fit absent -o out --overwrite --particle-cut dimarco {INSTRUMENT}",
        "fit events --model absent",
        f"simulate absent -o out --good-times 0 1e3 --good-times 2e3 3e3 --seed 1 {INSTRUMENT}",
        "simulate absent -o out --pointing 83.6 -22 --background-rate 1e-3 --particle-rate 0",
        "chandra-template absent a.arf -o out --pixel 1.5 --energy-range 2 8 --overwrite",
        "tag-particles absent -o out --allow-missing --overwrite",
        "tag-particles absent a.fits b.fits -o out --weights a.h5",
        # Since 6001736.
        f"fit absent --as-point --energy-bins 2 3.5 8 --time-bins 4 {SPECTRUM} {SELECTION}",
        "fit events --par absent --phase-bins 10 --gti a.gti --responses a.arf a.rmf --psf auto",
        f"map absent -o out --overwrite --cell 40.5 --mdp 0.1 --smooth 20 --magnetic {SELECTION}",
        "map absent --cells a.reg --template a.fits --point-source 83.6 -22 --background-rate 1e-3",
        f"forecast absent --exposure 3e5 --radius 99.5 --untagged --phase-bins 4 {INSTRUMENT}",
        "forecast absent --mdp 0.02 --energy-range 2.5 6 --background-rate 1e-3 --particle-rate 0",
        "simulate model.yml -o out --par absent",
    ],
)
def test_old_command_lines_get_as_far_as_their_input(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(line)) == 1
    assert re.search(r"error: .*absent", capsys.readouterr().err)


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_command_simulates_from_a_saved_model(release, tmp_path, monkeypatch):
    monkeypatch.chdir(release.files)
    options = ["--exposure", "50", "--detectors", "2", "--seed", "1", "--psf", "caldb"]
    options += ["--frequency", "0.731", "--epoch-mjd", "60369.7"]
    assert main(["simulate", str(stored.MODEL), "-o", str(tmp_path / "out"), *options]) == 0
    (unit,) = threeml_ixpe.read_observation(tmp_path / "out").detectors
    assert (unit.number, unit.live_time_s, "PHASE" in unit.events.extra) == (2, 50, True)


def test_the_command_forecasts_for_a_point_source(capsys):
    line = f"forecast --flux 2e-10 --degree 0.05 --detectors 1 --energy-bins 2 {SPECTRUM}"
    assert main(shlex.split(line)) == 0
    assert "MDP" in capsys.readouterr().out


def test_the_command_tells_its_version():
    assert surface.printed_by("--version").split() == ["threeml-ixpe", threeml_ixpe.__version__]
