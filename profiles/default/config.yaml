# Snakemake applies this profile to every run, beside any that --profile names.
__use_yte__: true
__definitions__:
  - import sys

# A limit here would also cap the threads of a cluster's jobs.
?if not any(word.startswith("--profile") for word in sys.argv):
  cores: all

# A task's name holds all that it depends on, so a reinstall or a moved folder reruns nothing.
rerun-triggers: mtime
rerun-incomplete: true
scheduler: greedy
