"""One fit that the results' tests share. They must leave it as it is."""

import pytest
from astromodels import Model
from matplotlib import pyplot

from plugin_tests.builders import fit, point
from threeml_ixpe import IXPELike, simulate_observation

PERIOD_S = 10.0
NEIGHBOUR_AT = (70, 40)


def two_sources(q=0.0, u=0.0):
    return Model(point(norm=0.1, q=q, u=u), point("other", norm=0.02, at=NEIGHBOUR_AT))


@pytest.fixture(scope="session")
def observation():
    return simulate_observation(
        two_sources(0.3, -0.2),
        exposure=50e3,
        detectors=(1, 3),
        phase=lambda time: time / PERIOD_S,
        rng=1,
    )


@pytest.fixture(scope="session")
def shared_fit(observation):
    return fit(two_sources(), IXPELike("ixpe", observation, radius=130, phase="PHASE"))


@pytest.fixture
def analysis(shared_fit):
    model, plugin = shared_fit.likelihood_model, shared_fit.data_list["ixpe"]

    def state():
        return model.to_dict_with_types(), plugin.get_log_like()

    before = state()
    yield shared_fit
    pyplot.close("all")
    assert state() == before, "the model or the plugin was changed"


@pytest.fixture
def plugin(analysis):
    return analysis.data_list["ixpe"]
