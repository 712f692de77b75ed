import json
from functools import partial

from polkapix.chain.conclusion import concluded
from polkapix.fit.convergence import require_convergence
from polkapix.fit.iteration import Solution
from polkapix.fit.offsets import Estimate, Offsets
from polkapix.fit.per_detector import pixel_gains, signal_inside
from polkapix.formats.archive import load, save, write_archive
from polkapix.formats.solution_files import write_pixel_gains, write_solution
from polkapix.jobs.iterations import change_path, gains_path, offsets_path, walk
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import calibration_of, destriper_of, noise_in
from polkapix.products.removed import removed_maps


def main(job: Job) -> None:
    files, first, destriper = job.inputs["iterations"], job.inputs["first_guess"], destriper_of(job)
    if changes := walk(job.settings, partial(change_path, files)):
        require_convergence(changes, job.settings["tolerance"])
    counts, own = range(len(changes) + 1), destriper.terms.from_store
    rounds = zip(
        (own(load(gains_path(files, i, first), Estimate)) for i in counts),
        (own(load(offsets_path(files, i + 1), Offsets)) for i in counts),
        strict=True,
    )
    calibration = calibration_of(job) if changes else None
    measured = job.inputs["destriping"].get("noise")
    solution, diagnostics, checks = concluded(
        destriper,
        calibration,
        Solution.after(destriper, rounds, calibration),
        measured and noise_in(measured),
    )
    removed, maps = removed_maps(destriper.sky, solution), None
    if calibration and calibration.method != "none":
        sky = calibration.destriper.sky
        fitted = solution.gains, solution.offsets, signal_inside(sky, solution.instrument)
        maps = pixel_gains(sky, calibration.calibrator, *fitted)
    with job.output_folder() as folder:
        save(folder / "solution.arrays", destriper.terms.to_store(solution))
        save(folder / "diagnostics.arrays", diagnostics)
        if not job.is_first:
            return
        write_archive(folder / "removed.arrays", removed)
        (folder / "checks.json").write_text(json.dumps(checks))
        write_solution(folder / "public", solution, diagnostics)
        if maps is not None:
            layout = solution.gains.names, sky.entries.nside, sky.entries.frame
            write_pixel_gains(folder / "public" / "pixel_gains.fits", maps, *layout)


run_job(main)
