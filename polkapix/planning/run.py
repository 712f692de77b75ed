"""A run, as the Snakefile and the command line see it."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from polkapix.atomic import PARTIAL_PREFIX, remove, write_text
from polkapix.config.schema import Config
from polkapix.errors import PolkapixError
from polkapix.jobs.job import ERROR_MARK, description_path
from polkapix.jobs.publish import MAIN_RESULTS, check_not_overwritten, published_names
from polkapix.planning.checked_inputs import CheckedInputs
from polkapix.planning.fit_check import Needs
from polkapix.planning.plan import Plan
from polkapix.planning.plan_results import publication, study, warnings
from polkapix.planning.tasks import TASK_FILE, Task
from polkapix.studies.variations import STUDIES


class Run:
    """`studies` are those asked for. Those already done for this configuration stay too."""

    def __init__(self, config: Config, studies: Iterable[str] = ()) -> None:
        self.config, self.studies = config, set(studies)
        self.output = Path(config.output).expanduser()
        self.work, self.logs = self.output / "work", self.output / "logs"
        self._descriptions: dict[str, dict[str, Any]] = {}

    @cached_property
    def inputs(self) -> CheckedInputs:
        return CheckedInputs(self.config, self.work)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.config, self.inputs.sources)

    @cached_property
    def final(self) -> Task:
        studies = []
        for name in STUDIES:
            if name in self.studies:
                studies.append(study(self.plan, name))
            elif any(self.work.glob(f"study/{name}-*")):
                with suppress(PolkapixError):
                    task = study(self.plan, name)
                    studies += [task] if (self.work / task.path).exists() else []
        return publication(self.plan, studies)

    @cached_property
    def tasks(self) -> dict[str, Task]:
        return self.final.with_all_inputs()

    @property
    def needs(self) -> Needs:
        return Needs.of(self.tasks.values(), self.work)

    @property
    def warnings(self) -> list[str]:
        return warnings(self.plan)

    def results(self) -> list[Path]:
        """Those that users may ask Snakemake for by name, and any others that they deleted."""
        names = list(MAIN_RESULTS)
        if self.config.monte_carlo.realizations:
            names.append("monte_carlo/gains.csv")
        if (self.work / self.final.path).exists():
            names += [
                name for name in published_names(self.work) if not (self.output / name).exists()
            ]
        return [self.output / name for name in dict.fromkeys(names)]

    def check(self, config_files: Iterable[str | Path]) -> None:
        """Raise PolkapixError for any setting or input file that cannot work."""
        if not next(
            path for path in (self.output, *self.output.absolute().parents) if path.exists()
        ).is_dir():
            raise PolkapixError(f"output: {self.output} is a file, or inside one: name a folder")
        check_not_overwritten(self.work, config_files, (file["path"] for file in self.final.files))
        self._descriptions = {name: task.description for name, task in self.tasks.items()}

    def description(self, name: str) -> dict[str, Any]:
        """From the plan; or, on a cluster's node, as the planning process wrote it down."""
        if name not in self._descriptions:
            self._descriptions[name] = json.loads(description_path(self.work, name).read_text())
        return self._descriptions[name]

    def start(self, on_this_machine: bool) -> None:
        """Before the first job: clear what a killed run left, and describe the jobs."""
        for partial in self._partial_files():
            remove(partial)
        self.needs.require_fit(self.config.cluster, on_this_machine)
        try:
            self.inputs.remember()
            for name, task in self.tasks.items():
                if (
                    not (path := description_path(self.work, name)).exists()
                    or not (self.work / task.path).exists()
                ):
                    write_text(path, json.dumps(task.description, indent=1))
        except OSError as error:
            raise PolkapixError(
                f"output: cannot write in {self.work} ({error.strerror}): make room, or change it"
            ) from None

    def failures(self, since: float) -> list[str]:
        """What the logs of failed jobs say."""
        found = {}
        for log in self.logs.glob("*/*.log"):
            if log.stat().st_mtime >= since and ERROR_MARK in (
                text := log.read_text(errors="replace")
            ):
                found[text[text.rindex(ERROR_MARK) :].strip()] = log
        return [f"{message}\n  (log: {log})" for message, log in found.items()]

    def unused(self) -> list[Path]:
        """Work files that other settings made."""
        used = {task.path for task in self.tasks.values()}
        used |= {task.settings.get("campaign", "") for task in self.tasks.values()}
        used |= {f"jobs/{name}.json" for name in self.tasks}
        ours = (path for path in self.work.glob("*/*") if TASK_FILE.fullmatch(path.name))
        return [path for path in ours if path.relative_to(self.work).as_posix() not in used]

    def _partial_files(self) -> Iterator[Path]:
        for pattern in ("", "*/", "*/*/", "*/*/*/"):
            yield from list(self.work.glob(f"{pattern}{PARTIAL_PREFIX}*"))
