# Copy this folder to add your account and partition, as:
#   default-resources: {slurm_account: mylab, slurm_partition: short}
executor: slurm
jobs: 200
cores: 4  # for each job
local-cores: 1

# A job that is cancelled or runs out of time or memory carries on with more of both.
retries: 3
keep-going: true
rerun-incomplete: true
nolock: true  # The workflow has a lock of its own, which a kill cannot leave behind.
scheduler: greedy
latency-wait: 60

# squeue works on every cluster; sacct needs accounting.
slurm-status-command: squeue
slurm-status-attempts: 10
slurm-init-seconds-before-status-checks: 10
