from polkapix.formats.archive import save
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import mask_in, table_in
from polkapix.jobs.loading_rings import rings_of
from polkapix.rings.levels import detector_levels
from polkapix.solve.gains import Gains
from polkapix.solve.operator import SkyModel
from polkapix.solve.per_detector import check_separable


def main(job: Job) -> None:
    if calibration := job.inputs["calibration"]:
        check_separable(
            SkyModel(table_in(calibration["table"]), None, mask_in(calibration["mask"]))
        )
    rings = rings_of(job)
    levels = detector_levels(rings)
    save(job.output, Gains.first_guess(rings.baselines, levels, job.settings["gain_steps"]))


run_job(main)
