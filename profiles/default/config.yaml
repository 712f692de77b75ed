# Snakemake applies this profile to every run, beside any that --profile names.
__use_yte__: true
__definitions__:
  - import sys
  - import psutil

# These limits would also cap the jobs of a cluster.
?if not any(word.startswith("--profile") for word in sys.argv):
  cores: all
  resources:
    mem_mb: ?psutil.virtual_memory().total // 10**6

# A task's name holds all that it depends on, so a reinstall or a moved folder reruns nothing.
rerun-triggers: mtime
rerun-incomplete: true
scheduler: greedy
