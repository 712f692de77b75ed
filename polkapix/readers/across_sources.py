"""What is wrong with the sources taken together, and what deserves a warning."""

from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, listing
from polkapix.limits import MAX_RINGS
from polkapix.readers.clock import check_same_scale, mjd_text
from polkapix.readers.probe import Probe, SourceSummary
from polkapix.units import same_unit

# Detectors that are in the same files, and those files in time order.
_Block = tuple[list[str], list[Probe]]


def checked_together(settings: TimelineFiles, probes: list[Probe]) -> list[SourceSummary]:
    """`probes` are in time order."""
    blocks = _blocks(probes)
    _check_units(probes)
    for earlier, later in pairwise(probe for probe in probes if probe.clock.scale):
        check_same_scale(later.path, later.clock, earlier.path, earlier.clock)
    for _, own in blocks or [([], probes)]:
        _check_succession(own)
        _check_plate_start(own)
        _check_ring_count(settings, own)
    _warn_of_gaps(probes, blocks)
    if settings.ring_flag_bits and not any(probe.has_repointing for probe in probes):
        for probe in probes:
            probe.warnings.append(
                "no sample has a flag of timelines.ring_flag_bits, so only gaps in time and the "
                "ends of files divide the rings: check which bit marks unstable pointing"
            )
    return _each_warning_once(probes)


def _blocks(probes: list[Probe]) -> list[_Block]:
    places: dict[str, list[int]] = {}
    for index, probe in enumerate(probes):
        for name in probe.summary.detectors:
            places.setdefault(name, []).append(index)
    blocks: dict[tuple[int, ...], list[str]] = {}
    for name, indices in places.items():
        blocks.setdefault(tuple(indices), []).append(name)
    return [(names, [probes[i] for i in indices]) for indices, names in blocks.items()]


def _warn_of_gaps(probes: list[Probe], blocks: list[_Block]) -> None:
    """A file that lacks a detector is no gap if another file has it at that time."""
    middles = [(probe.summary.start + probe.summary.stop) / 2 for probe in probes]
    names: list[str] = []
    places: set[int] = set()
    for block, own in blocks:
        starts, stops = [p.summary.start for p in own], [p.summary.stop for p in own]
        latest = (bisect_right(starts, middle) - 1 for middle in middles)
        if gaps := [i for i, k in enumerate(latest) if k < 0 or stops[k] < middles[i]]:
            names += block
            places.update(gaps)
    who = f"detector {names[0]} is" if len(names) == 1 else f"detectors {listing(names, 6)} are"
    for index in places:
        probes[index].warnings.append(
            f"{who} missing, so the data have a gap: check that this is meant"
        )


def _check_plate_start(probes: list[Probe]) -> None:
    """Successive ranks may have shared out one observation, or have made one each."""
    for earlier, later in pairwise(probes):
        rank, observation = later.block
        if earlier.plate_may_run_on and earlier.block == (rank - 1, observation):
            raise PolkapixError(
                f"{later.path}: does not say whether its half-wave plate runs on from "
                f"{earlier.path} or starts anew. Set timelines.hwp_start to file if litebird_sim's "
                "n_blocks_time was 1, or to scan if it cut one observation into blocks of time. "
                "For several observations in such blocks, use write_full_pointings=True"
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
