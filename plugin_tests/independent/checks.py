"""Comparisons with a truth that also demand an error small enough to tell."""

from plugin_tests.builders import error_of

# Some 60 values are compared, so 3 sigma would fail one set of seeds in seven.
MOST_SIGMAS = 3.5


def assert_recovered(likelihood, parameter, truth, *, largest_error):
    error = error_of(likelihood, parameter)
    found = f"{parameter.path} = {parameter.value:.4g} +- {error:.2g}; truth {truth:.4g}"
    print(found)
    assert 0 < error < largest_error, found
    assert abs(parameter.value - truth) < MOST_SIGMAS * error, found


def assert_flux(likelihood, parameter, truth, *, largest_error=0.015):
    """Within 2% plus its error, which is given as a share of the truth."""
    bias, error = parameter.value / truth - 1, error_of(likelihood, parameter) / truth
    found = f"{parameter.path} is off by {bias:+.2%} +- {error:.2%}"
    print(found)
    assert 0 < error < largest_error, found
    assert abs(bias) < 0.02 + error, found
