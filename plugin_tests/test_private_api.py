"""Each private name of astromodels and 3ML does what we take it to, or fails loudly."""

import ast
from pathlib import Path

import numpy as np
import pytest
from astromodels import (
    Constant,
    IndependentVariable,
    Parameter,
    Powerlaw,
    SpatialTemplate_2D,
    Uniform_prior,
    clone_model,
)
from astropy.io import fits
from threeML import BayesianAnalysis, DataList, JointLikelihood, XYLike
from threeML.analysis_results import MLEResults
from threeML.minimizer.minimization import FunctionWrapper

import threeml_ixpe
from plugin_tests.builders import PLANE, point_model, stokes_parameters
from threeml_ixpe import private_api as api
from threeml_ixpe import stokes


def test_internal_values():
    norm, seen = Powerlaw(K=100).K, []
    norm.add_callback(lambda parameter: seen.append(parameter.value))
    assert api.internal_value(norm) == 2
    with api.values_restored([norm]):
        api.set_internal_value(norm, 5)
        assert norm.value == 1e5 > norm.max_value
    assert seen == [1e5, 100]


def test_default_values():
    assert {("index", -2.01), ("piv", 1.0)} <= set(api.default_values())


def test_set_silently():
    time, seen = IndependentVariable("time", 0.0, "s", max_value=1), []
    time.add_callback(seen.append)
    api.set_silently(time, 7.0)
    assert (time.value, seen) == (7, [])


@pytest.mark.parametrize("free", [True, False])
def test_links(free):
    model = point_model()
    spectrum = model.src.spectrum.main.Powerlaw
    spectrum.index.free = free
    assert api.link_of(spectrum.index) is None
    model.link(spectrum.index, spectrum.K)
    first = api.link_of(spectrum.index)
    assert api.was_free_before_link(spectrum.index) is free
    model.link(spectrum.index, spectrum.piv)
    assert api.link_of(spectrum.index) is not first


def test_description_and_tree():
    model, parameter = point_model(), Parameter("extra", 1.0)
    children = api.children_of(model)
    model.add_external_parameter(parameter)
    api.set_description(parameter, "new")
    assert model.to_dict()["extra"]["desc"] == "new"
    assert children["extra"] is parameter
    assert api.parent_of(parameter) is model
    api.detach(parameter)
    assert ("extra" in model, api.parent_of(parameter)) == (False, None)


def test_polarization():
    model, new = point_model(q=0.1), stokes(0.4)
    component = model.src.spectrum.main
    assert api.polarization_of(component) is component.polarization
    api.replace_polarization(component, new)
    assert api.polarization_of(component) is model["src.spectrum.main.polarization"] is new
    assert component(np.array([1.0]), "Q") == pytest.approx(0.4 * 1e-2)


def test_operation():
    left, right = Powerlaw(), Constant()
    operator, *operands = api.operation_of(left / right)
    assert (operator, list(map(id, operands))) == ("/", [id(left), id(right)])


def test_template_image(tmp_path):
    pixels = np.arange(6.0).reshape(2, 3)
    fits.writeto(tmp_path / "image.fits", pixels, PLANE.wcs().to_header())
    image, wcs = api.template_image(SpatialTemplate_2D(fits_file=str(tmp_path / "image.fits")))
    np.testing.assert_array_equal(image, pixels)
    assert wcs.wcs.crval[0] == PLANE.ra_deg


def test_internal_bounds():
    spectrum = Powerlaw()
    spectrum.index.bounds = (None, 3)
    assert api.internal_bounds(spectrum.K) == (-30, 3) and api.to_internal(spectrum.K, 100) == 2
    assert api.internal_bounds(spectrum.index) == (-np.inf, 3)


def test_the_analysis_behind_a_minimizer_and_a_sampler_of_our_own():
    model = point_model()
    data = DataList(XYLike("xy", np.arange(1.0, 4), np.full(3, 1e-2), np.full(3, 1e-3)))
    for parameter in stokes_parameters(model.src):
        parameter.fix = True
    analysis = JointLikelihood(model, data)
    analysis.fit(quiet=True)
    function, parameters = analysis.minimizer.function, analysis.minimizer.parameters
    profiled = FunctionWrapper(function, parameters, list(parameters)[:1])
    assert api.analysis_behind(function) is api.analysis_behind(profiled) is analysis
    assert api.analysis_behind(print) is None

    for parameter in parameters.values():
        parameter.set_uninformative_prior(Uniform_prior)
    bayes, sampler = BayesianAnalysis(model, data), object()
    api.set_sampler(bayes, sampler)
    assert bayes.sampler is sampler


def test_results():
    results = MLEResults(point_model(q=0.2), 1e-6 * np.eye(4), {"ixpe": 1.0})
    stored = api.stored_model(results)
    assert stored is api.stored_model(results)
    np.testing.assert_allclose(api.stored_values(results), [1e-2, -2, 0.2, 0])


class Renamed:
    """An object of a later version, with none of the private names."""

    name = "node"


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (api.internal_value, ()),
        (api.link_of, ()),
        (api.internal_bounds, ()),
        (api.set_sampler, (None,)),
        (api.set_internal_value, (1.0,)),
        (api.set_silently, (1.0,)),
        (api.was_free_before_link, ()),
        (api.set_description, ("text",)),
        (api.set_prior, (None,)),
        (api.children_of, ()),
        (api.parent_of, ()),
        (api.detach, ()),
        (api.polarization_of, ()),
        (api.replace_polarization, (None,)),
        (api.operation_of, ()),
        (api.template_image, ()),
        (api.stored_model, ()),
        (api.stored_values, ()),
    ],
)
def test_a_missing_name_fails_loudly(function, arguments):
    with pytest.raises(AttributeError):
        function(Renamed(), *arguments)


def test_no_other_module_reaches_for_a_private_name_that_its_layer_does_not_define():
    package = Path(threeml_ixpe.__file__).parent
    defined, used = set(), set()
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                defined.add((layer, node.name))
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined.add((layer, node.target.id))
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1:2] != "_":
                is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
                (defined if is_own else used).add((layer, node.attr))
    assert {layer for layer, _ in used - defined} == {"private_api.py"}, sorted(used - defined)


def test_replace_shape():
    model = point_model(norm=2, q=0.3)
    api.replace_shape(model.src.spectrum.main, lambda shape: shape + Powerlaw(K=1))
    copy = clone_model(model)
    assert copy.src(1.0) == pytest.approx(3) and stokes_parameters(copy.src)[0].value == 0.3


def test_is_left_out():
    plugin = XYLike("xy", [1.0, 2.0], [1.0, 2.0], [1.0, 1.0])
    assert not api.is_left_out(plugin)
    plugin.exclude_from_fit(True)
    assert api.is_left_out(plugin)
