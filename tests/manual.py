"""Follow a page of the manual as a reader would."""

import os
import re
import subprocess
import sys
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
# `.ci/run` makes these targets, and test_package.py installs a checkout into a new environment.
RUN_ELSEWHERE = re.compile(r"^(make (test|docs)|pip install /path/to/checkout)\b.*", re.M)


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\S*)\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)


def follow(page, folder):
    """Save each configuration under the name in its first line, and run the rest, in order.

    Returns the Python blocks' variables.
    """
    variables = {}
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    plt.switch_backend("agg")
    with chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for language, text in blocks(page):
            if language == "yaml":
                Path(re.match(r"# (\w+\.yaml)\n", text)[1]).write_text(text)
            elif language == "sh":
                script = RUN_ELSEWHERE.sub("", text)
                subprocess.run(["bash", "-ec", script], env=environment, check=True, timeout=1800)
            elif language == "python":
                exec(compile(text, page, "exec"), variables)
            else:
                assert language == "text", f"{page} has a block of {language!r}, which is not run"
    plt.close("all")
    return variables
