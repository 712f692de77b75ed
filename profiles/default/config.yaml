# Snakemake applies this profile to every run, over any that --profile names. So it sets no limit on
# cores or memory, which would cap a cluster's jobs too: a local run finds its own.

# A task's name holds all that it depends on, so a reinstall or a moved folder reruns nothing.
rerun-triggers: mtime
rerun-incomplete: true
scheduler: greedy
