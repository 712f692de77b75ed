# snakemake --profile slurm
# Set the account and partition in your configuration's `cluster` section, not here.
executor: slurm
jobs: 200
local-cores: 2
# Each retry doubles a job's memory and time.
retries: 2
latency-wait: 60
# sacct never reports a failed job on a cluster without accounting.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
seconds-between-status-checks: 2

# Jobs of simulated rings are short, so one submission runs several of them in turn.
group-components:
  - simulated_rings=4
resources:
  one_at_a_time: 1
set-resource-scopes:
  one_at_a_time: local
