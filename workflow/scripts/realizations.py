import json
from collections.abc import Iterator
from functools import partial
from itertools import groupby

from polkapix.atomic import write_text
from polkapix.errors import prefixed
from polkapix.fit.chain import Chain
from polkapix.formats.archive import save
from polkapix.formats.map_files import write_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import stage_of
from polkapix.jobs.loading_campaign import campaign_of, map_path, spectra_of, splits_of
from polkapix.kernels.lanes import LANES
from polkapix.montecarlo.campaign import Realization
from polkapix.montecarlo.linear.realize import LinearCampaign
from polkapix.montecarlo.maps import KeepMap
from polkapix.progress import progress


def main(job: Job) -> None:
    indices = range(*job.settings["range"])
    if missing := job.agreed([i for i in indices if not (job.work / _name(job, i)).exists()]):
        method = _linear if job.settings["linear"] else _full
        for made in progress(method(job, missing), "realizations", len(missing)):
            save(job.work / _name(job, made.index), made)
    if job.is_first:
        write_text(job.output, json.dumps([_name(job, i) for i in indices]))


def _name(job: Job, index: int) -> str:
    return f"{job.settings['campaign']}/{index:06d}.arrays"


def _full(job: Job, indices: list[int]) -> Iterator[Realization]:
    campaign, settings = campaign_of(job), job.settings
    for index in indices:
        keep = _keeper(job, index) if settings["keep_maps"] else None
        wanted = settings["spectra"], settings["keep_offsets"], keep, settings["covariance_nside"]
        with prefixed(f"realization {index}"):
            made = campaign.realize(index, *wanted)
        yield made


def _linear(job: Job, indices: list[int]) -> Iterator[Realization]:
    settings = job.settings
    chain = Chain(stage_of(job, "destriping"), stage_of(job, "calibration"))
    campaign = LinearCampaign(job.inputs["linearization"], chain, partial(splits_of, job))
    spectra = spectra_of(job, campaign.response.ring_list, campaign.response.estimate.gains)
    draws = spectra, settings["seed"], settings["noise_scale"]
    keep = partial(_keeper, job) if settings["keep_maps"] else None
    wanted = settings["keep_offsets"], settings["covariance_nside"], keep
    for group, own in groupby(indices, lambda index: index // LANES):
        yield from campaign.realize(campaign.noise(*draws, group), list(own), *wanted)


def _keeper(job: Job, index: int) -> KeepMap:
    realization = job.work / _name(job, index)
    if not job.is_first:
        return lambda name, sky: None
    return lambda name, sky: write_map(map_path(realization, name), sky, job.settings["maps"])


run_job(main)
