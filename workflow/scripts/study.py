from pathlib import Path
from typing import Any

from polkapix.formats.archive import load
from polkapix.formats.map_files import read_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import realization_paths, solution_in
from polkapix.jobs.loading_campaign import map_path, realizations_in
from polkapix.products.covariance import OffsetCovariance
from polkapix.studies import calibration, destriping
from polkapix.studies.destriping import Result


def main(job: Job) -> None:
    name = job.settings["study"]
    present = getattr(destriping, name, None) or getattr(calibration, name)
    section = present(list(map(_result, job.settings["facts"], job.inputs["variations"])))
    with job.output_folder() as folder:
        section.save(folder, folder / "public" / "studies" / name)


def _result(facts: dict[str, Any], product: Any) -> Result:
    if isinstance(product, Path):
        return Result(facts, load(product / "offsets.arrays", OffsetCovariance))
    if isinstance(product, dict):
        sky, _ = read_map(product["map"] / "public" / "map.fits")
        return Result(facts, (solution_in(product["solution"]), sky))
    residual = map_path(realization_paths(product)[0], "residual")
    return Result(
        facts, realizations_in(product), read_map(residual)[0] if residual.exists() else None
    )


run_job(main)
