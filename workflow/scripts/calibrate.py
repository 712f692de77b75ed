from polkapix.fit.offsets import Estimate, Offsets
from polkapix.formats.archive import load, save
from polkapix.jobs.iterations import gains_path, offsets_path
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import calibration_of


def main(job: Job) -> None:
    folder, iteration = job.output, job.iteration
    calibration = calibration_of(job)
    terms = calibration.destriper.terms
    current = load(gains_path(folder, iteration - 1, job.inputs["first_guess"]), Estimate)
    offsets = load(offsets_path(folder, iteration), Offsets)
    stepped = calibration.step(terms.from_store(current), terms.from_store(offsets))
    save(gains_path(folder, iteration), terms.to_store(stepped))


run_job(main)
