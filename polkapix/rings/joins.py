"""Joining the parts of a ring that chunks or files have cut."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.rings.cells import regrouped, turning
from polkapix.rings.cuts.levels import jump_between, note_jumps
from polkapix.rings.places import packed, unpacked
from polkapix.rings.rings import (
    ACROSS_PIXELS,
    ADDITIVE_FIELDS,
    SUSPECTS,
    Entries,
    Rings,
    concatenate,
)
from polkapix.rings.stretches import grid_index, runs_on


def whole_rings(blocks: Iterable[Rings]) -> Iterator[Rings]:
    """Pass on blocks that follow each other in time, joining the rings that they cut."""
    held: Rings | None = None
    for block in blocks:
        if not len(block):
            continue
        if held is not None:
            check_order(held.table[-1], block.table[0])
            if _is_one_ring(held, block):
                if len(held) > 1:
                    yield held.part(0, len(held) - 1)
                ends = held.part(len(held) - 1, len(held)), block.part(0, 1)
                held = packed(_joined(*map(unpacked, ends)))
                if not len(block := block.part(1, len(block))):
                    continue
            yield held
        held = block
    if held is not None:
        yield held


def _is_one_ring(earlier: Rings, later: Rings) -> bool:
    last, first = earlier.table[-1], later.table[0]
    if earlier.unnumbered and later.unnumbered:
        return runs_on(last["stop"], first["start"], later.baseline_s)
    return bool(last["number"] == first["number"])


def check_order(earlier: np.void, later: np.void) -> None:
    if later["start"] <= earlier["stop"]:
        raise PolkapixError(
            f"times overlap or repeat at {later['start']:.6f} s, in ring {later['number']}: "
            "give each stretch of time once, in order"
        )
    if later["number"] < earlier["number"]:
        raise PolkapixError(
            f"ring {later['number']} comes after ring {earlier['number']}: ring numbers must not "
            "decrease with time, nor start again in each file"
        )


def _joined(first: Rings, second: Rings) -> Rings:
    first, second = _less_stuck(first, second), _less_stuck(second, first)
    second = _lowered(second, first.table["stepped"][0])
    jump = jump_between(first, second)
    both = concatenate([first, _lowered(second, jump)])
    table = both.table[[np.argmax(both.table["hits"])]]
    table["start"], table["stop"] = first.table["start"], second.table["stop"]
    table["number"] = first.table["number"]
    for name in ADDITIVE_FIELDS:
        table[name] = both.table[name].sum()
    _join_jumps(both.table, jump, table[0])
    table["level"] = both.table["level"] @ both.table["hits"] / max(table["hits"][0], 1)
    table["wander"] = _joint_wander(both.table)
    table["brightest"], counts = both.table["brightest"].max(), both.table["scatter_count"]
    # Each kind of difference holds other frequencies, and those across pixels hold the sky too.
    kind = both.table["by_windows"]
    best = np.argmax(counts[:, 0] * np.where(kind & ACROSS_PIXELS, 1e-9, 1))
    table["by_windows"], table["plate_step"] = kind[best], both.table["plate_step"][best]
    counts = counts * (kind == kind[best])[:, None]
    table["scatter_count"] = counts.sum(axis=0)
    table["scatter"] = (both.table["scatter"] * counts).sum(axis=0) / counts.sum(axis=0).clip(1)

    pixel, slot = np.unique(both.entries.pixel, return_inverse=True)
    hits = np.bincount(slot, both.entries.hits)

    _join_suspects(both.table, pixel[hits == 1], table[0])
    shift = np.repeat(both.table["level"] - table["level"], np.diff(both.bounds))
    if both.baseline_s:
        return _in_cells(both, table, shift)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(slot, values * (both.entries.hits * 1.0)) / hits

    means = [mean(values) for values in (both.entries.signal + shift, *both.entries[3:])]
    entries = Entries.empty(pixel.size, both.entries.coupling.dtype)
    for column, values in zip(entries, [pixel, hits, *means[:-1], means[-1].round()], strict=True):
        column[:] = values
    columns = {name: mean(values).astype(np.float32) for name, values in both.columns.items()}
    bounds = np.array([0, pixel.size])
    plain = replace(both, table=table, bounds=bounds, entries=entries, columns=columns)
    return _in_cells(both, table, shift) if turning(plain)[0] else plain


def _less_stuck(part: Rings, other: Rings) -> Rings:
    """A constant part of a ring that varies elsewhere is a stuck stretch."""
    if not (part.table["stuck"][0] and other.table["hits"][0] > other.table["stuck"][0]):
        return part
    table = part.table.copy()
    for count in ("frozen", "flagged"):
        table[count] += table["hits"]
    table["hits"] = table["stuck"] = table["scatter_count"] = 0
    return part.taking(slice(0), table, 0 * part.bounds)


def _lowered(part: Rings, step: float) -> Rings:
    table = part.table.copy()
    table["level"] -= step
    table["end_level"] -= step
    return replace(part, table=table)


def _join_jumps(parts: np.ndarray, between: float, row: np.void) -> None:
    early, late = parts
    for name in ("jumps", "jump_time", "jump_size"):
        row[name] = early[name]
    if between:
        note_jumps(row, parts["start"][1:], np.array([between]))
    note_jumps(row, late["jump_time"][: late["jumps"]], late["jump_size"][: late["jumps"]])
    row["jumps"], row["stepped"] = (
        parts["jumps"].sum() + bool(between),
        parts["stepped"].sum() + between,
    )
    for name in ("end_level", "end_reach"):
        row[name] = early[name][0], late[name][1]
    row["spread"] = parts["spread"].max()


def _in_cells(both: Rings, table: np.ndarray, shift: np.ndarray) -> Rings:
    segment = both.segment
    if segment is not None:
        starts = grid_index(both.table["start"], both.baseline_s)
        segment = segment.astype(np.uint32)
        segment[both.bounds[1] :] += np.uint32(starts[1] - starts[0])
    entries = both.entries._replace(signal=(both.entries.signal + shift).astype(np.float32))
    bounds = both.bounds[::2].copy()
    return regrouped(replace(both, table=table, bounds=bounds, entries=entries, segment=segment))


def _join_suspects(parts: np.ndarray, lone_pixels: np.ndarray, row: np.void) -> None:
    pixel = parts["suspect_pixel"].ravel()
    size = parts["suspect_size"].ravel() * np.isin(pixel, lone_pixels)
    largest = np.argsort(-size)[:SUSPECTS]
    row["suspect_pixel"], row["suspect_size"] = pixel[largest], size[largest]
    row["alone"], row["contrast"] = lone_pixels.size, parts["contrast"].max()


def _joint_wander(parts: np.ndarray) -> float:
    """Two parts' axes are compared only if each part has turned far enough to know its own."""
    turned = (parts["stop"] - parts["start"]) * parts["spin_rate"]
    if turned.min() < np.pi or not parts["hits"].all():
        return float(parts["wander"][np.argmax(parts["hits"])])
    apart = float(np.linalg.norm(np.cross(*parts["axis"])))
    return float(max(parts["wander"].max(), np.arcsin(min(apart, 1))))
