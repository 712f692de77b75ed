import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from polkapix.atomic import write_text
from polkapix.errors import PolkapixError, prefixed
from polkapix.fit.chain import Chain
from polkapix.formats.archive import save
from polkapix.formats.map_files import write_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import stage_of
from polkapix.jobs.loading_campaign import REFUSAL, campaign_of, map_path, spectra_of, splits_of
from polkapix.jobs.loading_scene import estimator_of, variation_of
from polkapix.kernels.lanes import LANES
from polkapix.montecarlo.budget import BudgetShare, fault_shares, noise_shares
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.draws import Draw
from polkapix.montecarlo.linear.realize import LinearCampaign, Noise
from polkapix.montecarlo.maps import KeepMap
from polkapix.montecarlo.transfer import Transfer
from polkapix.products.maps import SkyMap
from polkapix.progress import progress


def main(job: Job) -> None:
    indices = range(*job.settings["range"])
    if missing := job.agreed([i for i in indices if not (job.work / _name(job, i)).exists()]):
        make: Any = _budget if "cases" in job.settings else _realizations
        records: Iterator[Any] = make(job, missing)
        records = progress(records, "realizations", len(missing))
        for made in records:
            save(job.work / _name(job, made.index), made)
    if job.is_first:
        write_text(job.output, json.dumps([_name(job, i) for i in indices]))


def _name(job: Job, index: int) -> str:
    return f"{job.settings['campaign']}/{index:06d}.arrays"


class _Full:
    width = 1

    def __init__(self, job: Job) -> None:
        self._job, self._campaign = job, (campaign := campaign_of(job))
        self.ring_list, self.scene = campaign.rings.ring_list, campaign.scene
        self.estimator, self.maps = campaign.estimator, campaign.maps

    def realize(self, indices: list[int], draws: Sequence[Draw]) -> list[Realization]:
        (index,), settings = indices, self._job.settings
        keep = _keeper(self._job, index) if settings["keep_maps"] else None
        wanted = settings["spectra"], settings["keep_offsets"], keep, settings["covariance_nside"]
        with prefixed(f"realization {index}"):
            return [self._campaign.realize(index, *wanted, draws[0] if draws else None)]


class _Linear:
    width = LANES

    def __init__(self, job: Job) -> None:
        folder, self._job = job.inputs["linearization"], job
        if (folder / REFUSAL).exists():
            raise PolkapixError((folder / REFUSAL).read_text(encoding="utf-8"))
        chain = Chain(stage_of(job, "destriping"), stage_of(job, "calibration"))
        self.estimator = estimator_of(job)
        self._campaign = LinearCampaign(folder, chain, partial(splits_of, job), self.estimator)
        response = self._campaign.response
        self.ring_list, self.scene = response.ring_list, response.scene
        self._spectra = spectra_of(job, response.ring_list, response.estimate.gains)

    def realize(self, indices: list[int], draws: Sequence[Draw]) -> list[Realization]:
        settings = self._job.settings
        keep = partial(_keeper, self._job) if settings["keep_maps"] else None
        wanted = settings["keep_offsets"], settings["covariance_nside"], keep
        return self._campaign.realize(self._noise(indices[0]), indices, *wanted, draws)

    def maps(self, draws: Sequence[Draw], noisy: bool) -> Iterator[SkyMap]:
        return self._campaign.maps(draws, self._noise(draws[0].index) if noisy else None)

    def _noise(self, index: int) -> Noise:
        seed, scale = self._job.settings["seed"], self._job.settings["noise_scale"]
        return self._campaign.noise(self._spectra, seed, scale, index // LANES)


def _method(job: Job) -> Any:
    return _Linear(job) if job.settings["linear"] else _Full(job)


def _groups(job: Job, method: Any, indices: list[int]) -> Iterator[tuple[list[int], list[Draw]]]:
    """Those that are made together, and the draws of their whole group."""
    variation, width = variation_of(job, method.ring_list), method.width
    for group, own in groupby(indices, lambda index: index // width):
        lanes = range(group * width, (group + 1) * width)
        yield list(own), [variation.draw(index) for index in lanes] if variation else []


def _realizations(job: Job, indices: list[int]) -> Iterator[Realization]:
    method, transfer = _method(job), None
    if job.settings["transfer"]:
        variation = variation_of(job, method.ring_list)
        assert variation and variation.cmb
        transfer = Transfer(method.maps, variation.cmb, method.scene.stand_in, method.estimator)
    for own, draws in _groups(job, method, indices):
        records = method.realize(own, draws)
        if transfer:
            fields = transfer.fields(draws)
            records = [replace(each, **fields[each.index % method.width]) for each in records]
        yield from records


def _budget(job: Job, indices: list[int]) -> Iterator[BudgetShare]:
    def case(name: str) -> Any:
        settings = job.settings | job.settings["cases"][name]
        return _method(replace(job, settings=settings, inputs=job.inputs | job.inputs[name]))

    shares: Callable[..., list[BudgetShare]] = noise_shares
    try:
        method, refusal = case("unfitted"), ""
    except PolkapixError as error:
        yield from (BudgetShare(index, refusal=str(error)) for index in indices)
        return
    if job.settings["faults"]:
        try:
            fitted = case("fitted").maps if "fitted" in job.settings["cases"] else None
        except PolkapixError as error:
            fitted, refusal = None, str(error)
        shares = partial(fault_shares, fitted=fitted)
    for own, draws in _groups(job, method, indices):
        first = own[0] - own[0] % method.width
        draws = draws or [Draw(first + lane) for lane in range(method.width)]
        for share in shares(method.maps, draws, method.estimator):
            if share.index in own:
                yield replace(share, refusal=share.refusal or refusal)


def _keeper(job: Job, index: int) -> KeepMap:
    realization = job.work / _name(job, index)
    if not job.is_first:
        return lambda name, sky: None
    return lambda name, sky: write_map(map_path(realization, name), sky, job.settings["maps"])


run_job(main)
