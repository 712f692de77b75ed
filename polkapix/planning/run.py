"""A run, as the Snakefile and the command line see it."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from polkapix.atomic import PARTIAL_PREFIX, remove, write_text
from polkapix.config.schema import Config
from polkapix.errors import PolkapixError, listing
from polkapix.jobs.job import description_path, read_description
from polkapix.jobs.ownership import CONFIG, PROVENANCE, Ownership
from polkapix.jobs.public import is_declared, is_pattern
from polkapix.jobs.publish import in_brief
from polkapix.jobs.trees import leaves
from polkapix.planning.checked_inputs import CheckedInputs
from polkapix.planning.fit_check import Needs
from polkapix.planning.plan import Plan
from polkapix.planning.plan_results import publication, study, study_results, warnings
from polkapix.planning.tasks import BATCH_SUFFIX, Task
from polkapix.studies.variations import STUDIES

_PARTIAL = re.compile(rf"{re.escape(PARTIAL_PREFIX)}[0-9a-f]+-.+")


class Run:
    def __init__(self, config: Config) -> None:
        if unknown := [name for name in config.studies.include if name not in STUDIES]:
            raise PolkapixError(
                f"studies.include: {listing(unknown)} is not among {listing(STUDIES)}"
            )
        self.config, self.studies = config, set(config.studies.include)
        self.output = Path(config.output).expanduser()
        self.work, self.logs = self.output / "work", self.output / "logs"
        self._descriptions: dict[str, dict[str, Any]] = {}

    def ask_for(self, studies: Iterable[str]) -> None:
        if added := set(studies) - self.studies:
            self.studies |= added
            self._forget("final", "tasks", "products")

    def check_inputs_anew(self) -> None:
        """For files that may have changed, though their sizes and times have not."""
        if self.inputs.record.exists():
            self.inputs.record.unlink()
            self._forget("inputs", "plan", "final", "tasks", "products")

    def _forget(self, *planned: str) -> None:
        for name in planned:
            vars(self).pop(name, None)

    @cached_property
    def inputs(self) -> CheckedInputs:
        return CheckedInputs(self.config, self.work)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.config, self.inputs.sources)

    @cached_property
    def earlier(self) -> Ownership:
        """The results as this run found them."""
        return Ownership(self.output)

    @cached_property
    def final(self) -> Task:
        studies = (
            study(self.plan, name) if name in self.studies else self._study_to_keep(name)
            for name in STUDIES
        )
        return publication(self.plan, list(filter(None, studies)))

    def _study_to_keep(self, name: str) -> Task | None:
        """One that is done for this configuration, or that needs only its figures drawn again."""
        published = any(is_declared(file, study_results(name)) for file in self.earlier.hashes)
        if published or any(self.work.glob(f"study/{name}-*")):
            with suppress(PolkapixError):
                task = study(self.plan, name)
                done = self._exists(task) or task.path in self.earlier.tasks.values()
                if done or (published and all(map(self._exists, leaves(task.inputs)))):
                    return task
        return None

    def _exists(self, task: Task) -> bool:
        return (self.work / task.path).exists()

    @cached_property
    def tasks(self) -> dict[str, Task]:
        return self.final.with_prerequisites()

    @property
    def needs(self) -> Needs:
        return Needs.of(self.tasks.values(), self.work)

    @property
    def warnings(self) -> list[str]:
        return warnings(self.plan)

    @cached_property
    def products(self) -> dict[str, Task]:
        """Each declared result, or pattern of results, with the task that makes it."""
        tasks = [*leaves(self.final.inputs), self.final]
        return {name: task for task in tasks for name in task.public}

    def maker_of(self, result: str) -> Task | None:
        patterns = (name for name in self.products if is_pattern(name))
        matching = (self.products[name] for name in patterns if is_declared(result, [name]))
        return self.products.get(result) or next(matching, None)

    def results(self) -> list[str]:
        """All that are known by name: from the plan or, for patterns, from an earlier run."""
        current = {task.path for task in self.products.values()}
        names = [name for name in self.products if not is_pattern(name)]
        names += [name for name, task in self.earlier.tasks.items() if task in current]
        return list(dict.fromkeys(names))

    @cached_property
    def in_place(self) -> dict[str, str]:
        """The earlier results that still exist, each with the path of the task that made it."""
        tasks = self.earlier.tasks
        tasks |= {PROVENANCE: tasks[CONFIG]} if CONFIG in tasks else {}
        return {name: task for name, task in tasks.items() if (self.output / name).exists()}

    @property
    def is_up_to_date(self) -> bool:
        is_whole = all(name in self.in_place for name in self.results())
        return is_whole and self.in_place[CONFIG] == self.final.path

    def check(self) -> None:
        """Raise PolkapixError for any setting or input file that cannot work."""
        folders = (self.output, *self.output.absolute().parents)
        if not next(path for path in folders if path.exists()).is_dir():
            raise PolkapixError(f"output: {self.output} is a file, or inside one: name a folder")
        replaced = {(self.output / n).resolve() for n in [*self.results(), *self.earlier.hashes]}
        for file in self.final.files:
            if Path(file["path"]).resolve() in replaced:
                raise PolkapixError(
                    f"output: {file['path']} is an input, and this run's results would replace it: "
                    "choose another folder, or move the file"
                )
        self.earlier.require_free(self.results())

    def require_feasible(self) -> None:
        """It may read samples, so a run that has nothing to do leaves it out."""
        from polkapix.planning.feasibility import require_feasible

        require_feasible(self.config, self.inputs.sources)

    def changes(self) -> list[str]:
        """What this run redoes or withdraws that its user may not expect."""
        found, record, code = [], self.earlier.record, self.final.settings["code"]
        before = record.get("code", dict.fromkeys(code) if record else {})
        if stages := [stage for stage in code if before.get(stage, code[stage]) != code[stage]]:
            found.append(
                f"the earlier results were made by other code for {listing(stages, 20)}, so that "
                "work and what follows it is done again"
            )
        unmade = [name for name in self.earlier.present if not self.maker_of(name)]
        if unmade and PROVENANCE in self.earlier.hashes:
            studies = any(name.startswith("studies/") for name in unmade)
            cure = ". To make the studies again, ask for them by name, or for `studies`" * studies
            found.append(f"when it ends, this run withdraws {in_brief(unmade)}{cure}")
        return found

    def description(self, name: str) -> dict[str, Any]:
        """From the plan; or, on a cluster's node, as the planning process wrote it down."""
        if name in vars(self).get("tasks", ()):
            return self.tasks[name].description
        if name not in self._descriptions:
            self._descriptions[name] = read_description(self.work, name)
        return self._descriptions[name]

    def forget_broken_batches(self) -> None:
        """A batch whose parts were deleted must run again, if anything needs them."""
        for task in self.tasks.values():
            if task.path.endswith(BATCH_SUFFIX) and self._exists(task):
                parts = json.loads((self.work / task.path).read_text())
                if not all((self.work / part).exists() for part in parts):
                    (self.work / task.path).unlink()

    def start(self, on_this_machine: bool) -> None:
        """Before the first job: clear what a killed run left, and describe the jobs."""
        for partial in list(self._partial_files()):
            remove(partial)
        if not self.is_up_to_date:
            self.require_feasible()
            self.needs.require_fit(self.config.cluster, on_this_machine)
        try:
            self.inputs.remember()
            for name, task in self.tasks.items():
                path, text = description_path(self.work, name), json.dumps(task.description)
                if not path.exists() or path.read_text() != text:
                    write_text(path, text)
        except OSError as error:
            raise PolkapixError(
                f"output: cannot write in {self.work} ({error.strerror}): make room, or change it"
            ) from None

    def _partial_files(self) -> Iterator[Path]:
        found = list(self.output.glob(f"{PARTIAL_PREFIX}*-results"))
        for depth in range(4):
            found += self.work.glob("*/" * depth + f"{PARTIAL_PREFIX}*")
        return (path for path in found if _PARTIAL.fullmatch(path.name))
