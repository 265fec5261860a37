import numpy as np
import pytest

from threeml_ixpe.instrument.particles import di_marco_keep


# The limits at channel 100 (4 keV), worked out by hand from the published coefficients.
@pytest.mark.parametrize(
    ("late_du2", "max_pixels", "min_fraction", "max_fraction"),
    [(False, 190, 0.79921, 1.0), (True, 239, 0.67191, 0.9)],
)
def test_each_limit(late_du2, max_pixels, min_fraction, max_fraction):
    cases = [
        (max_pixels - 1, 0.85, 1, True),
        (max_pixels, 0.85, 1, False),
        (50, min_fraction + 1e-4, 0, True),
        (50, min_fraction - 1e-4, 0, False),
        (50, max_fraction - 1e-4, 0, True),
        (50, max_fraction, 0, False),
        (50, 0.85, 2, False),
    ]
    *properties, expected = zip(*cases, strict=True)
    keep = di_marco_keep(np.full(len(cases), 100), *properties, late_du2=late_du2)
    assert keep.tolist() == list(expected)


def test_unknown_values_count_for_nothing():
    pixels = np.ma.array([999, 999, 50], mask=[True, True, False])
    keep = di_marco_keep([100] * 3, pixels, [np.nan, 0.1, np.nan], [np.nan] * 3, late_du2=False)
    assert keep.tolist() == [True, False, True]
