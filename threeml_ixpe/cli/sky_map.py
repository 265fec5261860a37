"""`map_observation`: from event files to a folder with a map, behind `threeml-ixpe map`."""

from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from threeml_ixpe.analyses.maps.polarization_map import polarization_map
from threeml_ixpe.cli import report
from threeml_ixpe.cli.runs import Run
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.settings import Settings

# As far as the exposure is known without a map.
_RADIUS_ARCSEC = 280.0


def map_observation(
    run: Run, settings: Settings, *, data: DataLike, magnetic: bool = False, **options: Any
) -> None:
    """Write a map as FITS, regions, a table and a figure. `options` are `polarization_map`'s."""
    if settings.region is None and settings.radius is None:
        settings = replace(settings, radius=_RADIUS_ARCSEC)
    with run.output_folder() as folder:
        plugin = IXPELike("ixpe", data, **vars(settings))
        sky_map = polarization_map(plugin, **options)
        sky_map.write(folder / "map.fits", magnetic=magnetic)
        table, text = sky_map.to_table(), f"{plugin}\n\n{sky_map}"
        report.write_csv(folder / "map.csv", table.colnames, table.iterrows())
        report.write_quiet_times(folder, plugin)
        figure = Figure((5.9, 7.1), layout="constrained")
        sky_map.plot(magnetic=magnetic, ax=figure.add_subplot())
        figure.savefig(folder / "map.png", dpi=report.DPI)
        run.write_summary(folder, text)
    print(f"{text}\n\nWrote the map and its figure to {run.output}")
