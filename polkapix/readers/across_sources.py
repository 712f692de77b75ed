"""What is wrong with the sources taken together, and what deserves a warning."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, listing
from polkapix.limits import MAX_RINGS
from polkapix.readers.clock import check_same_scale, mjd_text
from polkapix.readers.probe import Probe, SourceSummary
from polkapix.units import same_band, same_unit


def check_together(settings: TimelineFiles, probes: list[Probe], detectors: list[str]) -> None:
    """`probes` are in time order."""
    for name in detectors:
        if all(name in probe.missing for probe in probes):
            raise probes[0].missing[name]
    _check_units(probes)
    _check_succession(probes)
    _check_ring_count(settings, probes)


def summaries(
    settings: TimelineFiles, probes: list[Probe], frequencies: Mapping[str, float | None] | None
) -> list[SourceSummary]:
    for probe in probes:
        probe.warnings.extend(_gap_warnings(probe))
        if frequencies is not None and settings.dipole != "none":
            probe.warnings.extend(_frequency_warnings(probe.frequencies, frequencies))
    if settings.ring_flag_bits and not any(probe.has_repointing for probe in probes):
        for probe in probes:
            probe.warnings.append(
                "no sample has a flag of timelines.ring_flag_bits, so only gaps in time and the "
                "ends of files divide the rings: check which bit marks unstable pointing"
            )
    return _each_warning_once(probes)


def _gap_warnings(probe: Probe) -> Iterator[str]:
    for name in probe.missing:
        yield f"detector {name} is missing, so its data have a gap: check that this is meant"


def _frequency_warnings(
    stated: dict[str, float], configured: Mapping[str, float | None]
) -> Iterator[str]:
    left_out = [name for name in stated if configured.get(name) is None]
    for ghz in dict.fromkeys(stated[name] for name in left_out):
        yield (
            f"the frequency of {listing(name for name in left_out if stated[name] == ghz)} is "
            f"stated as {ghz:g} GHz, but the configuration has none, so the dipole is taken as "
            f"thermodynamic: give frequency_ghz: {ghz:g}, unless the data were simulated that way"
        )
    for name, ghz in stated.items():
        if (given := configured.get(name)) and not same_band(given, ghz):
            yield (
                f"the frequency of {name} is stated as {ghz:g} GHz, but its frequency_ghz is "
                f"{given:g}: correct the one that is wrong"
            )


def _each_warning_once(probes: list[Probe]) -> list[SourceSummary]:
    paths: dict[str, list[str]] = {}
    for probe in probes:
        for warning in dict.fromkeys(probe.warnings):
            paths.setdefault(warning, []).append(probe.path)
    return [
        replace(
            probe.summary,
            warnings=tuple(
                f"In {listing(paths[warning], 3)}: {warning}."
                for warning in dict.fromkeys(probe.warnings)
                if paths[warning][0] == probe.path
            ),
        )
        for probe in probes
    ]


def _check_units(probes: list[Probe]) -> None:
    earliest: dict[str, Probe] = {}
    for probe in probes:
        for what, unit in probe.units.items():
            earlier = earliest.setdefault(what, probe)
            if not same_unit(unit, earlier.units[what]):
                raise PolkapixError(
                    f"{probe.path}: {what} is in {unit!r}, but in {earlier.path} it is in "
                    f"{earlier.units[what]!r}: convert the files to one unit"
                )


def _check_succession(probes: list[Probe]) -> None:
    for earlier, later in pairwise(probes):
        if later.summary.start <= earlier.summary.stop:
            raise PolkapixError(
                f"{earlier.path} and {later.path} overlap in time: the first runs to "
                f"{mjd_text(earlier.summary.stop)}, and the second starts at "
                f"{mjd_text(later.summary.start)}: leave one out, or correct their time origins"
            )
    for earlier, later in pairwise(probe for probe in probes if probe.clock.scale):
        check_same_scale(later.path, later.clock, earlier.path, earlier.clock)
    ranges = [(probe.path, *probe.ring_range) for probe in probes if probe.ring_range]
    for (earlier_path, _, last), (path, first, _) in pairwise(ranges):
        if first < last:
            raise PolkapixError(
                f"{path}: holds ring {first}, but the earlier {earlier_path} reaches ring {last}: "
                "number the rings in time order across all files"
            )


def _check_ring_count(settings: TimelineFiles, probes: list[Probe]) -> None:
    count = sum(probe.summary.rings for probe in probes)
    if count > MAX_RINGS + len(probes):
        raise PolkapixError(
            f"timelines: about {count} rings are more than the limit of {MAX_RINGS}: "
            "make the rings longer"
        )
    if count:
        return
    span = f"{mjd_text(probes[0].summary.start)} to {mjd_text(probes[-1].summary.stop)}"
    if settings.ring_table:
        raise PolkapixError(
            f"{settings.ring_table.file}: no ring lies within the samples, {span}: check "
            "time_unit and time_origin_mjd in timelines.ring_table"
        )
    cause = "timelines.ring_flag_bits" if settings.ring_flag_bits else "the ring numbers"
    raise PolkapixError(f"{probes[0].path}: no sample lies in a ring: check {cause}")
