from functools import partial

from polkapix.formats.archive import load, save
from polkapix.formats.solution_files import write_pixel_gains, write_solution
from polkapix.jobs.iterations import change_path, gains_path, offsets_path, walk
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import calibration_of, destriper_of
from polkapix.solve.convergence import require_convergence
from polkapix.solve.diagnostics import diagnose
from polkapix.solve.gains import Gains
from polkapix.solve.iteration import Solution
from polkapix.solve.offsets import Offsets
from polkapix.solve.per_detector import pixel_gains


def main(job: Job) -> None:
    files, sky = job.inputs["iterations"], destriper_of(job).sky
    if changes := walk(job.settings, partial(change_path, files)):
        require_convergence(changes, job.settings["tolerance"])
    done = range(len(changes) + 1)
    gains = [load(gains_path(files, i, job.inputs["first_guess"]), Gains) for i in done]
    offsets = [load(offsets_path(files, i + 1), Offsets) for i in done]
    solution = Solution.after(sky.table.baselines, gains, offsets)
    calibration = calibration_of(job) if changes else None
    diagnostics = diagnose(sky, calibration, solution)
    with job.output_folder() as folder:
        save(folder / "solution.arrays", solution)
        save(folder / "diagnostics.arrays", diagnostics)
        write_solution(folder / "public", solution, diagnostics)
        if calibration:
            sky = calibration.destriper.sky
            maps = pixel_gains(sky, calibration.calibrator, solution.gains, solution.offsets)
            layout = solution.gains.names, sky.table.nside, sky.table.frame
            write_pixel_gains(folder / "public" / "pixel_gains.fits", maps, *layout)


run_job(main)
