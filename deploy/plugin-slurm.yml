# For --use-plugin: each step is a Slurm job, with its own cores and memory.
# With SLURM, dwiplan waits for the jobs. With SLURMGraph, it submits them all and ends.
plugin: SLURM
plugin_args:
  sbatch_args: --time=00:30:00
