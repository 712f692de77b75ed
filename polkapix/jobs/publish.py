"""The last job: one configuration's products replace the results, all together."""

import json
import os
import platform
import shutil
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from polkapix.atomic import atomic_path, remove, write_text
from polkapix.errors import PolkapixError
from polkapix.installation import source_digest
from polkapix.jobs.job import Job
from polkapix.planning.tasks import leaves
from polkapix.version import __version__

RESOLVED_HEADING = "# The configuration as polkapix resolved it.\n"
MAIN_RESULTS = ("report.html", "map.fits", "gains.csv", "offsets.fits", "convergence.csv")
_RECORD = "published.json"
_LIBRARIES = ("numpy", "scipy", "numba", "healpy", "fitsio", "pyerfa", "snakemake")


def publish(job: Job) -> None:
    results, record, earlier = job.work.parent, job.work / _RECORD, published_names(job.work)
    # With no marker, an interrupted copy is done again, whichever configuration comes next.
    remove(job.output.parent)
    with atomic_path(job.work / "staged") as staged:
        _stage(job, staged)
        names = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
        write_text(record, json.dumps(sorted({*earlier, *names})))
        for name in earlier:
            _withdraw(results, name)
        for name in names:
            (results / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(staged / name, results / name)
    remove(job.work / "staged")
    write_text(record, json.dumps(names))
    write_text(job.output, "")
    for note in json.loads((job.inputs["products"]["report"] / "notes.json").read_text()):
        print(f"polkapix: warning: {note}")
    print(f"The results are in {results}: start with report.html")


def published_names(work: Path) -> list[str]:
    record = work / _RECORD
    return json.loads(record.read_text()) if record.exists() else []


def link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def check_not_overwritten(
    work: Path, config_files: Iterable[str | Path], input_files: Iterable[str]
) -> None:
    results = work.parent
    replaced = {(results / name).resolve() for name in [*MAIN_RESULTS, *published_names(work)]}
    for file in (file for file in input_files if Path(file).resolve() in replaced):
        raise PolkapixError(
            f"output: {file} is an input, and this run's results would replace it: choose another "
            "folder, or move the file"
        )
    resolved = results / "config.yaml"
    own = any(Path(file).resolve() == resolved.resolve() for file in config_files)
    if own and not resolved.read_bytes().startswith(RESOLVED_HEADING.encode()):
        raise PolkapixError(
            f"output: the results would replace your {resolved}: choose another folder"
        )


def _stage(job: Job, staged: Path) -> None:
    # Copies, so that a user who edits a result does not edit the work file behind it.
    for product in leaves(job.inputs["products"]):
        shutil.copytree(
            product / "public", staged, copy_function=shutil.copyfile, dirs_exist_ok=True
        )
    for file in job.inputs["timelines"]:
        link_or_copy(file, staged / "timelines" / f"{file.stem.rpartition('-')[0]}.fits")
    write_text(staged / "config.yaml", RESOLVED_HEADING + job.settings["config"])
    provenance = {
        "polkapix": __version__,
        "source_sha256": source_digest(),
        "python": platform.python_version(),
        "libraries": {name: version(name) for name in _LIBRARIES},
        "seeds": job.settings["seeds"],
        "input_files": job.files,
    }
    write_text(staged / "provenance.json", json.dumps(provenance, indent=1) + "\n")


def _withdraw(results: Path, name: str) -> None:
    (results / name).unlink(missing_ok=True)
    for folder in Path(name).parents[:-1]:
        with suppress(OSError):
            (results / folder).rmdir()
