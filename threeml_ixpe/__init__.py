"""Unbinned, fully weighted IXPE spectro-polarimetry for 3ML."""

import lazy_loader

from threeml_ixpe.log_filters import quieten_astromodels as _quieten_astromodels

# Saved models name our functions, which astromodels knows only once they are imported.
from threeml_ixpe.model.functions import disk_blackbody as _disk  # noqa: F401
from threeml_ixpe.model.functions import energy_laws as _laws  # noqa: F401
from threeml_ixpe.model.functions import patterns as _patterns  # noqa: F401
from threeml_ixpe.model.functions import profiles as _profiles  # noqa: F401
from threeml_ixpe.model.functions import varying_polarization as _polarization  # noqa: F401
from threeml_ixpe.model.xspec import functions as _xspec  # noqa: F401

_quieten_astromodels()

__version__ = "0.2.0"

# The public names are listed in __init__.pyi. Each is imported on first use, since 3ML is slow.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
