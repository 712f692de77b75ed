"""A user's folder, with a configuration and the commands that run it."""

import csv
import re
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import fitsio
import numpy as np
import yaml

from polkapix.config.load import merged

ROOT = Path(__file__).parents[2]
SMALL = {
    "output": "out",
    "simulation": {"scan": {"ring_step": 150, "sample_rate_hz": 0.2503}, "noise": {"alpha": 0}},
    "rings": {"nside": 8},
    "calibration": {"tolerance": 1e-4},
}
ALWAYS = {"report_page", "publish", "all"}


@dataclass
class Outcome:
    code: int
    text: str

    @property
    def jobs(self):
        """How many jobs of each rule were started."""
        return Counter(
            re.findall(r"^\s*(?:local)?(?:rule|checkpoint) (\w+):$", self.text, re.MULTILINE)
        )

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
        done = subprocess.run(
            self.command(*words),
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1200,
            **options,
        )
        return Outcome(done.returncode, done.stdout)

    def run(self, *words):
        outcome = self.call("run", *words)
        assert outcome.code == 0, outcome.text[-6000:]
        return outcome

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

    def map(self, name="map.fits"):
        table = fitsio.read(str(self.out / name), ext=1)
        return np.array([table[f"{s}_STOKES"] for s in "IQU"], float), table


def assert_same_results(first, second):
    assert sorted(first) == sorted(second)
    assert [name for name in first if first[name] != second[name]] == []
