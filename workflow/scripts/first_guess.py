from polkapix.chain.first_guess import first_guess, with_measured_sigma
from polkapix.fit.per_detector import check_separable
from polkapix.formats.archive import save
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import entries_in, mask_in, noise_in
from polkapix.jobs.loading_rings import rings_of
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.operators.sky_model import SkyModel


def main(job: Job) -> None:
    if stage := job.inputs["calibration"]:
        check_separable(SkyModel(entries_in(stage["entries"]), None, mask_in(stage["mask"])))
    given, measured = job.settings.get("noise"), job.inputs.get("noise")
    spectrum = NoiseSpectrum(**given) if given else None
    start = first_guess(rings_of(job), spectrum, **job.settings["first_guess"])
    save(job.output, with_measured_sigma(start, noise_in(measured)) if measured else start)


run_job(main)
