from dataclasses import replace

import numpy as np

from polkapix.formats.archive import load, save
from polkapix.formats.solution_files import write_map_covariance, write_offset_covariance
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import destriper_of, entries_in, solution_in
from polkapix.model.terms import Instrument
from polkapix.products.covariance import map_covariance, offset_covariance


def main(job: Job) -> None:
    wanted, inputs, destriper = job.settings["covariance"], job.inputs, destriper_of(job)
    gains = (
        solution_in(inputs["solution"]).gains
        if "solution" in inputs
        else load(inputs["first_guess"], Instrument).gains
    )
    chosen = np.isin(gains.names, wanted["detectors"] or gains.names)
    efficiency = np.array([detector["efficiency"] for detector in job.settings["detectors"]])
    polarized = wanted["polarization"] and bool(efficiency[chosen].any())
    if not polarized:
        destriper = replace(destriper, sky=replace(destriper.sky, polarization_nside=None))
    gains = replace(gains, sigma=np.where(chosen, gains.sigma, np.nan))
    with job.output_folder() as folder:
        public = folder / "public" / "covariance"
        if wanted["offsets"]:
            covariance = offset_covariance(destriper, gains, wanted["bin_rings"])
            save(folder / "offsets.arrays", covariance)
            write_offset_covariance(public / "offsets.fits", covariance)
        if inputs["map_entries"]:
            of_map = map_covariance(destriper, gains, entries_in(inputs["map_entries"]), polarized)
            write_map_covariance(public / "map.fits", of_map, job.settings["convention"])


run_job(main)
