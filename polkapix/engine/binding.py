"""A run, bound to the Snakemake workflow that carries it out.

Snakemake ignores a module's `onstart` and `onerror`, so a run follows the events of its log.
"""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from polkapix.config.schema import Config
from polkapix.engine import launching, limits, slurm
from polkapix.engine.forcing import Forcing
from polkapix.engine.stamps import Stamps
from polkapix.engine.terminal import Terminal, event_of
from polkapix.errors import PolkapixError, listing, prefixed
from polkapix.installation import BUNDLE
from polkapix.jobs.code import scripts_of
from polkapix.jobs.job import ERROR_MARK
from polkapix.jobs.public import expression, is_declared
from polkapix.jobs.trees import leaves
from polkapix.loading.configuration import config_text, load_config, parse_config
from polkapix.loading.overrides import as_entries
from polkapix.planning.plan_results import study_results
from polkapix.planning.run import Run
from polkapix.studies.variations import STUDIES

_TESTED = {"snakemake": "9.27", "snakemake-executor-plugin-slurm": "2.8"}


@contextmanager
def known_names() -> Iterator[None]:
    """Snakemake promises few of the names that we use, so another release may lack one."""
    try:
        yield
    except AttributeError as error:
        kind = error.obj if isinstance(error.obj, type) else type(error.obj)
        if kind is not logging.LogRecord and not kind.__module__.startswith("snakemake"):
            raise
        found = " with ".join(f"{name} {version(name)}" for name in _TESTED)
        wanted = " ".join(f"'{name}=={release}.*'" for name, release in _TESTED.items())
        raise PolkapixError(
            f"polkapix needs {kind.__name__}.{error.name}, which {found} lacks: "
            f"pip install {wanted}"
        ) from None


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        with known_names():
            yield
    except PolkapixError as error:
        print(f"{ERROR_MARK}{error}", file=sys.stderr, flush=True)
        sys.exit(1)


def bind(workflow: Any, module_config: Mapping[str, Any], logger: logging.Logger) -> "Binding":
    """Each `use rule` reads the Snakefile again, and gets the same binding."""
    with plain_errors():
        config = _configuration(workflow, module_config)
        for handler in logger.handlers:
            if isinstance(handler, Binding) and handler.run.output == Run(config).output:
                if config_text(handler.run.config) != config_text(config):
                    raise PolkapixError(f"output: two modules use {config.output}: give each one")
                binding = handler
                break
        else:
            binding = Binding(workflow, Run(config), logger)
        for target, studies in {"studies": STUDIES, **{f"study_{s}": [s] for s in STUDIES}}.items():
            binding.study_targets[workflow.modifier.modify_rulename(target)] = list(studies)
    return binding


def _configuration(workflow: Any, module_config: Mapping[str, Any]) -> Config:
    if workflow.modifier.is_main_snakefile():
        # Our own reader, since Snakemake's takes a detector named 010 for the number 8.
        demo = [BUNDLE / "config" / "config.yaml"]
        files = workflow.overwrite_configfiles or workflow.configfiles or demo
        return load_config(files, _entries(workflow.config_settings))
    if workflow.modifier.modify_path("results", "output") != "results":
        raise PolkapixError("module: leave out its prefix, and set `output` in its config")
    with prefixed("the module's config"):
        from_command_line = bool(workflow.config_settings.config)
        return parse_config(_with_nulls(module_config) if from_command_line else module_config)


def _entries(settings: Any) -> list[str]:
    """Those of `--config`, as typed. Snakemake's Python interface gives values, and no text."""
    made_up = {f"{k}={v!r}": {k: v} for k, v in settings.config.items() if not isinstance(v, str)}
    return [as_entries(made_up[e])[0] if e in made_up else e for e in settings.config_args or ()]


def _with_nulls(value: Any) -> Any:
    """Snakemake hands a module each null of `--config` as a word."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if value in ("null", "~") else value


class Binding(logging.Handler):
    def __init__(self, workflow: Any, run: Run, logger: logging.Logger) -> None:
        super().__init__()
        self.workflow, self.run, self.stamps = workflow, run, Stamps(run)
        self.is_module = not workflow.modifier.is_main_snakefile()
        self.study_targets: dict[str, list[str]] = {}
        self.rules: Any = None
        self._leftover = ""
        self._terminal: Terminal | None = None
        if workflow.is_main_process:
            run.check()
            self._terminal = Terminal(run, logger, workflow, self.is_module)
            slurm.follow_jobs_ourselves()
            if not self.is_module:
                limits.default_to_this_machine(workflow)
        logger.handlers.insert(0, self)
        logger.addFilter(_is_worth_logging)

    @cached_property
    def planned(self) -> Run:
        """The run with the studies among its targets, which are known only after parsing."""
        if self.workflow.is_main_process:
            self.run.ask_for(self._requested_studies())
            if self.workflow.dag_settings.forceall and not self.workflow.output_settings.dryrun:
                self.run.check_inputs_anew()
            self.run.check()
            self._require_named_inputs()
            self.stamps.set()
        return self.run

    @property
    def on_slurm(self) -> bool:
        """Whether this is the Snakemake that a submitted job starts on its node."""
        return not self.workflow.is_main_process and "SLURM_JOB_ID" in os.environ

    @cached_property
    def _forcing(self) -> Forcing:
        return Forcing(self.run, self.workflow.dag_settings)

    def result_expression(self, suffixes: tuple[str, ...], among: bool) -> str:
        """Matches the results that end in one of `suffixes`, or else those that do not."""
        if not self.workflow.is_main_process:
            return expression([])
        names = [*self.run.products, *self.run.earlier.hashes]
        names = [name for name in names if not name.startswith("studies/")]
        names += [name for study in STUDIES for name in study_results(study)]
        return expression(name for name in dict.fromkeys(names) if name.endswith(suffixes) == among)

    def refuse_leftover(self, result: str) -> None:
        """Snakemake overlooks an input function's error if the file exists, so it comes later."""
        self._leftover = result

    def emit(self, record: Any) -> None:
        if self._terminal is None:
            return
        with plain_errors():
            if self._leftover:
                result, self._leftover = self._leftover, ""
                raise PolkapixError(unmade_message(self.run, result))
            if event_of(record) == "workflow_started":
                self._before_the_graph()
            elif hasattr(record, "stats") and not self.workflow.dryrun:
                self._before_the_first_job()
            elif event_of(record) == "job_info" and not self.workflow.dryrun:
                self._forcing.before_job(record.rule_name, record.wildcards.get("task", ""))
            self._terminal.follow(record)

    def close(self) -> None:
        terminal, self._terminal = self._terminal, None
        if terminal:
            terminal.finish(self.workflow.logger_manager.get_logfile())
        super().close()

    def _before_the_graph(self) -> None:
        run = self.planned
        # The workflow does not know its executor yet.
        if not self.workflow.output_settings.dryrun:
            run.forget_broken_batches()

    def _before_the_first_job(self) -> None:
        if self.workflow.local_exec and self.run.needs.ranks > 1:
            launching.require_launcher(self.run.config.cluster)
        self.run.start(on_this_machine=self.workflow.local_exec)
        # Under --quiet no job's end would be logged. Snakemake's handlers still hide those lines.
        if not self.workflow.scheduler.print_progress:
            self.workflow.scheduler.print_progress = True

    def _file_targets(self) -> Iterator[str]:
        output = self.run.output.resolve()
        for target in self.workflow.dag_settings.targets:
            path = Path(target).parent.resolve() / Path(target).name
            if path.is_relative_to(output) and not self.workflow.is_rule(target):
                yield path.relative_to(output).as_posix()

    def _requested_studies(self) -> Iterator[str]:
        for target in self.workflow.dag_settings.targets:
            yield from self.study_targets.get(target, ())
        for file in self._file_targets():
            yield from (name for name in STUDIES if is_declared(file, study_results(name)))

    def _require_named_inputs(self) -> None:
        """A rule that left out one of its task's inputs could start before that was made."""
        needed = {
            (task.stage, earlier.stage)
            for task in self.run.tasks.values()
            for earlier in leaves(task.prerequisites)
        }
        for stage, earlier in sorted(needed):
            rules = [getattr(self.rules, name).rule for name in scripts_of(stage)]
            inputs = (item for rule in rules for item in rule.input)
            if not any(earlier in getattr(item, "stages", ()) for item in inputs):
                raise PolkapixError(
                    f"the rule {listing(scripts_of(stage))} needs an input from_rule({earlier!r})"
                )


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """That `publish` makes a result before the rule `result` is run is no cause for a warning."""
    return "result were not present when the DAG was created" not in str(record.msg)


def unmade_message(run: Run, result: str) -> str:
    cure = "list its study under studies.include" if result.startswith("studies/") else ""
    return (
        f"{run.output / result} is asked for, but this configuration does not make it: "
        f"{cure or 'it is left from an earlier one, so restore its settings'}"
    )
