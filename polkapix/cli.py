"""The `polkapix` command."""

import argparse
import os
import sys
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

from polkapix.atomic import remove, write_text
from polkapix.errors import PolkapixError
from polkapix.installation import BUNDLE, SNAKEFILE
from polkapix.version import __version__

if TYPE_CHECKING:
    from polkapix.planning.run import Run

DEFAULT_CONFIG = Path("config.yaml")


def presets() -> dict[str, Path]:
    files = sorted((BUNDLE / "config").glob("*.yaml"))
    return {"demo" if file.stem == "config" else file.stem: file for file in files}


def main(arguments: list[str] | None = None) -> None:
    words = sys.argv[1:] if arguments is None else arguments
    try:
        if words[:1] == ["run"]:
            run(words[1:])
        else:
            chosen = vars(_parser().parse_args(words))
            chosen.pop("action")(**chosen)
    except PolkapixError as error:
        sys.exit(f"polkapix: error: {error}")
    except OSError as error:
        sys.exit(f"polkapix: error: {error.filename}: {error.strerror}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "polkapix", description="Calibrated I, Q, U maps from a scanning satellite's timelines."
    )
    parser.add_argument("--version", action="version", version=f"polkapix {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("init", help="write a config.yaml to start from")
    command.add_argument(
        "preset",
        nargs="?",
        default="demo",
        choices=list(presets()),
        metavar="PRESET",
        help="%(choices)s",
    )
    command.set_defaults(action=init)
    commands.add_parser("run", help="run the workflow on config.yaml; takes Snakemake's arguments")
    for action, summary in {
        check: "validate a configuration and its inputs, estimate its needs, and advise a method",
        clean: "delete the work files in a configuration's output that it no longer uses",
    }.items():
        command = commands.add_parser(action.__name__, help=summary, description=summary)
        command.add_argument("file", nargs="?", default=DEFAULT_CONFIG, type=Path, metavar="FILE")
        command.set_defaults(action=action)
    command.add_argument("-n", "--dry-run", action="store_true", help="list them, and delete none")
    return parser


def init(preset: str) -> None:
    if DEFAULT_CONFIG.exists():
        raise PolkapixError(f"{DEFAULT_CONFIG} exists already: move it, or use another folder")
    write_text(DEFAULT_CONFIG, presets()[preset].read_text(encoding="utf-8"))
    print(f"Wrote {DEFAULT_CONFIG}. Edit it, and then: polkapix run")


def run(words: list[str]) -> None:
    """Become Snakemake, so that signals reach it."""
    from polkapix.formats.text import read_yaml
    from polkapix.loading.overrides import as_entries, merged, overrides

    parser = argparse.ArgumentParser("polkapix run", add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="+", action="extend", default=[])
    parser.add_argument("--config", "-C", nargs="*", action="extend", default=[])
    parser.add_argument("--directory", "-d", type=Path)
    parser.add_argument("--profile", action="append", default=[])
    ours, rest = parser.parse_known_args(words)
    options = ["--directory", str(ours.directory)] if ours.directory else []
    if not {"-h", "--help", "--version"} & set(rest):
        default = (ours.directory or Path()) / DEFAULT_CONFIG
        if not (ours.configfile or default.exists()):
            raise PolkapixError(
                f"no {default} here: run `polkapix init`, or name one with --configfile"
            )
        files = ours.configfile or [str(default)]
        # Snakemake reads the files first, and would answer a slip in one with a traceback.
        changes = overrides(ours.config, reduce(merged, map(read_yaml, files), {}))
        options += ["--configfile", *files, *["--config", *as_entries(changes)] * bool(changes)]
    for profile in ours.profile or filter(None, [os.environ.get("SNAKEMAKE_PROFILE")]):
        packaged = profile == "slurm" and not Path("slurm", "config.yaml").exists()
        options += ["--profile", str(BUNDLE / "slurm") if packaged else profile]
    options += ["--snakefile", SNAKEFILE]
    os.execv(sys.executable, [sys.executable, "-m", "snakemake", *options, *rest])


def _checked(file: Path) -> "Run":
    from polkapix.loading.configuration import load_config
    from polkapix.planning.run import Run

    checked = Run(load_config([file]))
    checked.check()
    return checked


def check(file: Path) -> None:
    from polkapix.planning.advice import advice

    checked = _checked(file)
    checked.require_feasible()
    size, needs = checked.plan.size, checked.needs
    print(f"{size.detectors} detectors, about {size.rings} rings each, {size.samples:.3g} samples")
    print(needs.table())
    print(advice(checked.config))
    for warning in [*checked.warnings, *checked.changes()]:
        print(f"polkapix: warning: {warning}")
    needs.require_fit(checked.config.cluster, on_this_machine=True)
    print(f"{file} is valid, and fits.")


def clean(file: Path, dry_run: bool) -> None:
    from polkapix.planning.cleaning import unused

    paths, spared = unused(_checked(file))
    files = [f for path in paths for f in (path, *path.rglob("*")) if f.is_file()]
    size = sum(f.stat().st_size for f in files)
    for path in paths:
        if dry_run:
            print(path)
        else:
            remove(path)
    for path in spared:
        print(f"Keeping {path}, which holds a file that polkapix did not write.")
    verb = "Would delete" if dry_run else "Deleted"
    print(f"{verb} {len(files)} work files, {size / 1e9:.2f} GB.")
