"""`python -m polkapix.jobs.launch SCRIPT ARGUMENTS`: run a job's script, and start it quickly.

Imports make many lasting objects and no garbage, so the collector waits for `run_job`.
"""

import gc
import runpy
import sys

if __name__ == "__main__":
    gc.disable()
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
