from polkapix.fit.offsets import Estimate, Offsets
from polkapix.formats.archive import load, save
from polkapix.jobs.iterations import gains_path, offsets_path
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import destriper_of


def main(job: Job) -> None:
    folder, previous = job.output, job.iteration - 1
    destriper = destriper_of(job)
    own = destriper.terms.from_store
    instrument = own(load(gains_path(folder, previous, job.inputs["first_guess"]), Estimate))
    earlier = own(load(offsets_path(folder, previous), Offsets)) if previous else None
    offsets = destriper.offsets(instrument, earlier)
    if offsets.residuals.size:
        print(f"{offsets.residuals.size - 1} steps to a residual of {offsets.residuals[-1]:.1e}")
    save(offsets_path(folder, job.iteration), destriper.terms.to_store(offsets))


run_job(main)
