# The functions that name a job's inputs. Each says which rule they come from.

from polkapix.engine.binding import unmade_message
from polkapix.errors import PolkapixError
from polkapix.jobs.iterations import change_path, gains_path, offsets_path, walk

ITERATION = RUN.work / "iterations" / "{task}"


def from_rule(*stages, role=None):
    """The outputs of these rules that the job's task takes: all, or those in one role."""

    def files(wildcards):
        by_role = described(wildcards)["prerequisites"]
        paths = (path for name in by_role if role in (None, name) for path in by_role[name])
        return [RUN.work / path for path in dict.fromkeys(paths) if path.split("/")[0] in stages]

    files.stages = stages
    return files


def previous_gains(wildcards):
    """From `calibrate`, or in the first iteration from `first_guess`."""
    (first,) = from_rule("first_guess")(wildcards)
    return gains_path(ITERATION.with_name(wildcards.task), int(wildcards.iteration) - 1, first)


def previous_offsets(wildcards):
    """From `offsets`: the solver starts from them."""
    previous = int(wildcards.iteration) - 1
    return offsets_path(ITERATION.with_name(wildcards.task), previous) if previous else []


def final_offsets(wildcards):
    """From `offsets`, after the checkpoint `convergence` that ends the iteration.

    The tolerance is in the name of the solution's task, so a new one walks the checkpoints again.
    """
    (folder,) = from_rule("iterations")(wildcards)
    changes = walk(
        described(wildcards)["settings"],
        lambda number: checkpoints.convergence.get(task=folder.name, iteration=number).output[0],
    )
    return offsets_path(folder, len(changes) + 1)


previous_gains.stages, final_offsets.stages = ["first_guess"], ["iterations"]


def all_results(wildcards):
    results = [RUN.output / name for name in BINDING.planned.results()]
    return [BINDING.stamps.published, *results]


def results_with(*studies):
    def files(wildcards):
        if missing := set(studies) - BINDING.planned.studies:
            raise PolkapixError(f"list {', '.join(sorted(missing))} under studies.include")
        return all_results(wildcards)

    return files


def stamp_of_result(wildcards):
    """From `replacement`, unless the result is in place already. See engine/stamps.py."""
    task = BINDING.planned.maker_of(wildcards.result)
    if task:
        return BINDING.stamps.of(wildcards.result, task)
    if wildcards.result in RUN.earlier.hashes:
        BINDING.refuse_leftover(wildcards.result)
    elif not (RUN.output / wildcards.result).exists():
        raise PolkapixError(unmade_message(RUN, wildcards.result))
    return []
