"""The last job: one configuration's products replace the results, all together or not at all."""

import json
import platform
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from polkapix.atomic import PARTIAL_PREFIX, remove, write_text
from polkapix.errors import listing
from polkapix.jobs.code import source_digest
from polkapix.jobs.job import WARNING_MARK, Job, description_path
from polkapix.jobs.ownership import CONFIG, PROVENANCE, RESOLVED_HEADING, Ownership, sha256_of
from polkapix.jobs.public import public_files
from polkapix.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "healpy", "fitsio", "pyerfa", "snakemake")


def publish(job: Job) -> None:
    owned = Ownership(job.work.parent)
    # Beside the results, since work/ may be a link to another disk, and a rename must not copy.
    scratch = owned.results / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-results"
    try:
        provenance = _stage(job, owned, scratch / "new")
        _replace(job, owned, provenance["results"], scratch)
    finally:
        remove(scratch)
    write_text(owned.spare, json.dumps(provenance))
    owned.first_list.unlink(missing_ok=True)
    owned.journal.unlink()


def in_brief(names: Iterable[str]) -> str:
    """Results for a message: a folder of studies or maps stands for its files."""
    parts = (name.split("/") for name in names)
    return listing(dict.fromkeys("/".join(p[:2]) + "/" * (len(p) > 2) for p in parts), 20)


def _stage(job: Job, owned: Ownership, staged: Path) -> dict[str, Any]:
    """Put in `staged` each result that is not in place yet, and return the new provenance."""
    products = job.settings["products"]
    sources = {
        name: (task, source)
        for task, declared in products.items()
        for name, source in public_files(job.work / task, declared).items()
    }
    owned.require_free([*sources, CONFIG, PROVENANCE])
    results, published = {}, owned.tasks
    for name, (task, source) in sources.items():
        if published.get(name) == task and _is_in_place(owned, name, source):
            results[name] = owned.record["results"][name]
            continue
        # A copy, so that a user who edits a result does not edit the work file behind it.
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, staged / name)
        results[name] = {"task": task, "sha256": sha256_of(staged / name)}
    write_text(staged / CONFIG, RESOLVED_HEADING + job.settings["config"])
    own_task = job.output.relative_to(job.work).as_posix()
    results[CONFIG] = {"task": own_task, "sha256": sha256_of(staged / CONFIG)}
    notes = [job.work / task / "notes.json" for task in products]
    warnings = (note for file in notes if file.exists() for note in json.loads(file.read_text()))
    provenance = {
        "polkapix": __version__,
        "source_sha256": source_digest(),
        "code": job.settings["code"],
        "python": platform.python_version(),
        "libraries": {name: version(name) for name in _LIBRARIES},
        "seeds": job.settings["seeds"],
        "input_files": job.files,
        "warnings": list(dict.fromkeys(warnings)),
        "results": results,
    }
    write_text(staged / PROVENANCE, json.dumps(provenance, indent=1) + "\n")
    return provenance


def _is_in_place(owned: Ownership, name: str, source: Path) -> bool:
    """Of a result from the same task, whose work file may have been made again since."""
    if not (result := owned.results / name).is_file():
        return False
    is_as_recent = result.stat().st_mtime >= source.stat().st_mtime
    return is_as_recent or sha256_of(source) == owned.record["results"][name]["sha256"]


def _replace(job: Job, owned: Ownership, results: dict[str, Any], scratch: Path) -> None:
    folder, staged = owned.results, scratch / "new"
    new = [name for name in [*results, PROVENANCE] if (staged / name).exists()]
    withdrawn = [name for name in owned.present if name not in results and name != PROVENANCE]
    leaving = [name for name in owned.present if name in new] + withdrawn
    edited = {name: _edited_name(folder / name) for name in leaving if owned.is_edited(name)}
    withdrawn = [name for name in withdrawn if name not in edited]
    # The first release recorded no hashes, so any of its results may have been edited.
    unverified = [name for name in leaving if owned.hashes[name] is None and name != PROVENANCE]
    attic = _attic(job) if withdrawn or unverified else scratch
    places = {name: scratch / "old" / name for name in leaving}
    places |= {name: attic / name for name in withdrawn + unverified} | edited

    hashes = dict(owned.hashes) | {PROVENANCE: None}
    for name, entry in results.items():
        if (known := hashes.get(name, [])) is not None:
            hashes[name] = [*known, entry["sha256"]]
    write_text(owned.journal, json.dumps(hashes))
    leave = [(folder / name, place) for name, place in places.items()]
    _move_all([*leave, *((staged / name, folder / name) for name in new)])

    for name in withdrawn:
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (folder / parent).rmdir()
    for name, place in edited.items():
        print(f"{WARNING_MARK}{folder / name} had been edited, so that version is kept as {place}")
    moved = f"moved to {attic}, where they stay until `polkapix clean`"
    if withdrawn:
        print(f"{WARNING_MARK}this run does not make {in_brief(withdrawn)}, so they are {moved}")
    if unverified:
        print(f"{WARNING_MARK}the results of an earlier version of polkapix are {moved}")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            shutil.move(target, source)
        raise


def _edited_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.edited{n if n > 1 else ''}") for n in count(1))
    return next(name for name in names if not name.exists())


def _attic(job: Job) -> Path:
    """A folder for withdrawn results, described as a task's is so that `clean` knows it."""
    name = f"results-{uuid.uuid4().hex[:12]}"
    write_text(description_path(job.work, name), json.dumps({"path": f"withdrawn/{name}"}))
    return job.work / "withdrawn" / name / "public"
