"""Where this polkapix keeps its code, its workflow and its cache."""

import os
from pathlib import Path

PACKAGE = Path(__file__).parent
# The Snakefile, rules, profiles and presets: inside an installed package, or beside a checkout's.
BUNDLE = PACKAGE / "bundle" if (PACKAGE / "bundle").is_dir() else PACKAGE.parent
SCRIPTS = BUNDLE / "workflow" / "scripts"
SNAKEFILE = str(BUNDLE / "Snakefile")


def cache_folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "polkapix"
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "polkapix"
