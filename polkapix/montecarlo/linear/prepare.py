"""Solve a campaign without noise, and store what its realizations need."""

from pathlib import Path

import numpy as np

from polkapix.fit.diagnostics import calibration_residuals
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Estimate
from polkapix.formats.archive import save
from polkapix.model.circles import circle_bases
from polkapix.montecarlo.campaign import Campaign
from polkapix.montecarlo.linear.gains import joint_response, per_detector_response, spin_probe
from polkapix.montecarlo.linear.response import (
    RESPONSE_FILE,
    TABLES_FOLDER,
    Projection,
    Reference,
    Response,
    entries_path,
)
from polkapix.montecarlo.linear.tables import write_block
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.shares import to_store
from polkapix.products.maps import UNSEEN, SkyMap
from polkapix.progress import progress
from polkapix.rings.degrade import degrade
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingSet

# Gains that are this near the true ones leave under 2% of a residual's scatter in white noise.
_ALIKE_GAINS = 3e-4


def prepare(campaign: Campaign, folder: Path, map_nside: int | None) -> None:
    """Without `map_nside`, the realizations can give no maps or spectra."""
    rings, truth, chain = campaign.rings, campaign.truth, campaign.chain
    destriper, calibration = chain.stages(rings)
    solution = campaign.solved(destriper, calibration)
    gains, estimate, fit, probe = solution.gains, Estimate.of(solution.instrument), None, None
    if calibration is not None:
        if calibration.method == "per_detector":
            fit = per_detector_response(calibration, solution, destriper)
        else:
            estimate, fit = joint_response(calibration, solution)
        if calibration.method != "none" and not solution.noise:
            probe = spin_probe(calibration_residuals(calibration, solution))
        stored = calibration.destriper.terms.to_store
        estimate, fit = stored(estimate), stored(fit)
    stages = (destriper, calibration and calibration.destriper)
    by_nside = {stage.sky.entries.nside: stage.sky.entries for stage in stages if stage}
    for nside in by_nside:
        save(entries_path(folder, nside), by_nside[nside].to_store())
    nsides = set(by_nside)
    del destriper, calibration, stages, by_nside

    scene = campaign.scene
    terms_nside = min(max(map_nside, solution.terms_nside), rings.nside) if map_nside else 0
    if scene:
        terms_nside = max(terms_nside, scene.nside)
        if scene.sky is not None and scene.nside not in nsides:
            save(entries_path(folder, scene.nside), sort_by_pixel(rings, scene.nside).to_store())
    if campaign.has_halves or (scene and scene.exact):
        nsides, terms_nside = {rings.nside}, rings.nside
    noise_nside, finest = max(nsides), max(*nsides, terms_nside)
    wanted = nsides | {map_nside or finest, finest}
    dipole = bool(estimate.templates or (scene and scene.exact))
    if not _stored(rings, folder / TABLES_FOLDER, {noise_nside, finest}, wanted, dipole):
        noise_nside = rings.nside
        _stored(rings, folder / TABLES_FOLDER, {noise_nside}, set(), dipole)

    whole, reference, parts = None, None, []
    if map_nside:
        true = campaign.true_solution(solution)
        made = campaign.project(rings, solution)
        perfect = campaign.project(campaign.without_cmb, true)
        whole = _projection(made, perfect, solution, True)
        ratio = np.nan_to_num(gains.of_ring / truth.of_ring, nan=1)
        if np.abs(ratio - 1).max() > _ALIKE_GAINS:
            weight = truth.weight(map_nside) * np.isfinite(true.offsets.value) * ratio
            reference = Reference(weight, perfect.covariance.astype(np.float32))
        del made, perfect
        for split in campaign.splits:
            for part, chosen in split.parts.items():
                own, made = campaign.part_map(rings, solution, split, part)
                perfect = split.project(split.rings(campaign.without_cmb, part), true)
                parts.append(_projection(made, perfect, own, chosen))
                if split.halves and split.own_offsets and (stage := chain.destriping):
                    entries = sort_by_pixel(split.rings(rings, part), stage.nside)
                    save(entries_path(folder, stage.nside, split.half(part)), entries.to_store())
    loudness = 1 if truth.variances is None else np.sqrt(truth.variances.at(rings.nside))
    response = Response(
        record=campaign.record(0, solution, None, keep_offsets=True),
        ring_list=rings.ring_list,
        estimate=estimate,
        method=chain.method,
        calibrator=chain.calibrator,
        efficiency=np.array([detector.efficiency for detector in rings.detectors], float),
        scale=np.nan_to_num(truth.sigma[rings.ring_list.detector] * loudness * gains.inverse),
        noise_nside=noise_nside,
        terms_nside=terms_nside,
        frame=rings.frame,
        fit=fit,
        probe=probe,
        whole=whole,
        reference=reference,
        parts=tuple(parts),
        truth=truth,
        steps=campaign.first_guess,
        scene=scene,
    )
    save(folder / RESPONSE_FILE, to_store(response, "entries"))


def _stored(rings: RingSet, folder: Path, nsides: set[int], wanted: set[int], dipole: bool) -> bool:
    """Whether the entries at the `wanted` nsides follow from those that it stores.

    They need not, where a ring has several entries in a pixel. Then it stores none.
    """
    bases, written, repeats = circle_bases(rings.ring_list), [], False
    for first, block in progress(rings.blocks(), "tables"):
        coarse = {nside: degrade(block, nside) for nside in nsides | wanted}
        if len(wanted) > 1 and (block.baseline_s or any(map(_repeats_a_pixel, coarse.values()))):
            repeats = True
            break
        written += [write_block(folder, first, coarse[nside], bases, dipole) for nside in nsides]
    if not rings.share.summed(np.array(int(repeats))):
        return True
    for path in written:
        path.unlink()
    return False


def _repeats_a_pixel(rings: Rings) -> bool:
    same = np.flatnonzero(rings.entries.pixel[1:] == rings.entries.pixel[:-1]) + 1
    return not np.isin(same, rings.bounds).all()


def _projection(
    made: SkyMap, perfect: SkyMap, solution: Solution, chosen: np.ndarray | bool
) -> Projection:
    weight = solution.gains.weight(made.nside) * np.isfinite(solution.offsets.value) * chosen
    residual = np.where(made.solved & perfect.solved, made.iqu - perfect.iqu, UNSEEN)
    iqu, residual, covariance = (
        a.astype(np.float32) for a in (made.iqu, residual, made.covariance)
    )
    hits = made.hits.astype(np.min_scalar_type(made.hits.max()))
    return Projection(weight, iqu, residual, hits, covariance)
