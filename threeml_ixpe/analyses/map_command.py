"""`map_observation`: from event files to a folder with a map, behind `threeml-ixpe map`."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from threeml_ixpe.analyses import report
from threeml_ixpe.analyses.sky_map import polarization_map
from threeml_ixpe.errors import IXPEError, kept_warnings
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.observation.files.reading import DataLike
from threeml_ixpe.output import refuse_existing, written_whole
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.typing import PathLike

_MAP_OPTIONS = ("cell", "regions", "mdp", "smooth", "template", "point_sources", "background_rate")
# As far as the exposure is known without a map.
_RADIUS_ARCSEC = 280.0


def map_observation(
    data: DataLike,
    output: PathLike,
    *,
    magnetic: bool = False,
    overwrite: bool = False,
    reword: Callable[[str], str] = str,
    **options: Any,
) -> None:
    """Write map.fits, map.reg, map.csv, map.png and summary.txt, all of them or none.

    `options` are those of `polarization_map` and of `IXPELike`. `reword` is as for
    `fit_observation`.
    """
    target = refuse_existing(output, overwrite)
    if target.is_file():
        raise IXPEError(f"{target} is a file, but the map needs a folder. Choose another name.")
    map_options = {name: options.pop(name) for name in _MAP_OPTIONS if name in options}
    if "region" not in options:
        options.setdefault("radius", _RADIUS_ARCSEC)
    with written_whole(target, overwrite) as folder, without_chatter(), kept_warnings() as warned:
        folder.mkdir()
        plugin = IXPELike("ixpe", data, **options)
        sky_map = polarization_map(plugin, **map_options)
        sky_map.write(folder / "map.fits", magnetic=magnetic)
        table, text = sky_map.to_table(), f"{plugin}\n\n{sky_map}"
        report.write_csv(folder / "map.csv", table.colnames, table.iterrows())
        figure = Figure((5.9, 6.0), layout="constrained")
        sky_map.plot(magnetic=magnetic, ax=figure.add_subplot())
        figure.savefig(folder / "map.png", dpi=report.DPI)
        report.write_summary(folder, text, map(reword, warned))
    print(f"{text}\n\nWrote the map and its figure to {target}")
