"""A user's folder, with a configuration and the commands that run it."""

import csv
import re
import subprocess
import sys
from collections import Counter
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import fitsio
import numpy as np
import yaml

from polkapix import cli
from polkapix.loading.configuration import merged
from tests.in_process import run_here

ROOT = Path(__file__).parents[2]
SMALL = {
    "output": "out",
    "simulation": {"scan": {"ring_step": 150, "sample_rate_hz": 0.2503}, "noise": {"alpha": 0}},
    "rings": {"nside": 8},
    "calibration": {"tolerance": 1e-4},
}
ALWAYS = {"report", "publish"}
FROM_THE_MAP_ON = {"map", "solar_dipole", *ALWAYS}
DETECTORS = [
    {"name": f"143-{name}", "efficiency": e}
    for name, e in zip(["1a", "1b", "3a", "3b"], [0.83, 0.85, 0.84, 0.9], strict=True)
]
FROM_FILES = {
    "output": "out",
    "detectors": DETECTORS,
    "rings": {"nside": 8},
    "calibration": {"tolerance": 1e-4},
}
_WITHOUT_A_COMMAND = {"all", "replacement", "result", "reported_result"}


@dataclass
class Outcome:
    """`text` is what the terminal showed, and `log` is Snakemake's own."""

    code: int
    text: str
    log: str = ""

    @property
    def jobs(self):
        """How many jobs of each rule were started."""
        heading = r"^\s*(?:local)?(?:rule|checkpoint) (\w+):$"
        rules = re.findall(heading, self.log or self.text, re.MULTILINE)
        return Counter(rule for rule in rules if rule not in _WITHOUT_A_COMMAND)

    @property
    def warnings(self):
        return "\n".join(re.findall(r"^polkapix: warning: (.*)$", self.text, re.MULTILINE))

    def assert_refused(self, *words, before_any_job=True):
        assert self.code != 0
        assert "Traceback" not in self.text, self.text
        for word in words:
            assert word in self.text, self.text
        assert not (before_any_job and self.jobs), self.text


class Project:
    def __init__(self, folder, config=SMALL, **changes):
        self.folder, self.config = Path(folder), merged(config, changes)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.out = self.folder / self.config["output"]
        self.configure()

    def configure(self, **changes):
        """The configuration becomes the first one with these changes."""
        (self.folder / "config.yaml").write_text(yaml.safe_dump(merged(self.config, changes)))
        return self

    def command(self, *words):
        return [sys.executable, "-m", "polkapix", *map(str, words)]

    def call(self, *words, **options):
        return self._outcome_of(self.command(*words), **options)

    def snakemake(self, *words, **options):
        outcome = self._outcome_of([sys.executable, "-m", "snakemake", *map(str, words)], **options)
        assert outcome.code == 0, outcome.text[-6000:]
        return outcome

    def _outcome_of(self, command, **options):
        earlier = set(self.folder.glob(".snakemake/log/*"))
        done = subprocess.run(
            command,
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **{"timeout": 1200} | options,
        )
        logs = sorted(set(self.folder.glob(".snakemake/log/*")) - earlier)
        return Outcome(done.returncode, done.stdout, "".join(log.read_text() for log in logs))

    def here(self, *words):
        """A command other than `run`, in this process, which is much quicker."""
        with chdir(self.folder), redirect_stdout(StringIO()) as printed:
            try:
                cli.main(list(map(str, words)))
            except SystemExit as end:
                return Outcome(int(bool(end.code)), printed.getvalue() + str(end.code or ""))
        return Outcome(0, printed.getvalue())

    def to_do(self):
        """By stage, the tasks that a run would have to do, as `polkapix check` counts them."""
        rows = re.findall(r"^(\w+) +(\d+) +[\d.]+ +[\d.]+$", self.here("check").text, re.MULTILINE)
        return Counter({stage: int(count) for stage, count in rows if stage != "all"})

    def run(self, *words, **options):
        outcome = self.call("run", *words, **options)
        assert outcome.code == 0, outcome.text[-6000:]
        return outcome

    def run_here(self):
        """The same jobs without Snakemake, in a quarter of the time. Figures stay blank."""
        with chdir(self.folder):
            warnings = run_here(yaml.safe_load(Path("config.yaml").read_text()))
        return Outcome(0, "".join(f"polkapix: warning: {each}\n" for each in warnings))

    def table(self, name):
        with (self.out / name).open(newline="") as file:
            return list(csv.DictReader(file))

    def column(self, name, column):
        return np.array([float(row[column]) for row in self.table(name)])

    def results(self):
        """The content of every published file."""
        files = (p for p in self.out.rglob("*") if p.is_file())
        named = {p.relative_to(self.out).as_posix(): p for p in files}
        return {
            name: p.read_bytes()
            for name, p in named.items()
            if not name.startswith(("work/", "logs/"))
        }

    def times(self, pattern):
        return {path: path.stat().st_mtime_ns for path in self.out.glob(pattern)}

    def map(self, name="map.fits"):
        table = fitsio.read(str(self.out / name), ext=1)
        return np.array([table[f"{s}_STOKES"] for s in "IQU"], float), table


def differing(first, second):
    """The results that differ, but for those that repeat the configuration, which always do."""
    names = {*first, *second} - {"config.yaml", "provenance.json", "report.html"}
    return {name for name in names if first.get(name) != second.get(name)}


def assert_same_results(first, second):
    assert sorted(first) == sorted(second)
    assert [name for name in first if first[name] != second[name]] == []
