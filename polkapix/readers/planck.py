"""Planck HFI timelines: a signal file and a pointing file for each day."""

from collections.abc import Iterator
from contextlib import contextmanager

from polkapix.config.inputs import ColumnNames, HduNames, TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.readers.adapter import Adapter
from polkapix.readers.clock import mjd_text
from polkapix.readers.fits_layout import FitsAdapter, Layout, open_tables
from polkapix.sphere.ephemeris import seconds_since_j2000

OBT_ORIGIN_MJD = 36204.0
# 1968 to 2132: wide enough for simulations, and a wrong unit is off by a factor of 1000 or more.
_PLAUSIBLE_MJD = (40000.0, 100000.0)


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    layout = Layout(
        HduNames(time="OBT"),
        ColumnNames(time="OBT", flag="FLAG", shared_flag="FLAG"),
        psi_includes_angle=bool(settings.psi_includes_angle),
        time_unit="obt",
        origin_mjd=OBT_ORIGIN_MJD,
        angle_unit="rad",
        convention="cosmo",
    )
    signal_path, pointing_path = source
    with open_tables(signal_path) as signals, open_tables(pointing_path) as pointings:
        adapter = FitsAdapter(settings, layout, signals, pointings)
        earliest, latest = map(seconds_since_j2000, _PLAUSIBLE_MJD)
        for start in adapter.times(slice(0, 1)):
            if not earliest < start < latest:
                raise PolkapixError(
                    f"{signal_path}: its first OBT would be {mjd_text(start)}: set "
                    "timelines.time_unit to the unit of its OBT; the archive's is obt (2^-16 s)"
                )
        yield adapter
