"""`train`, `run` and `reproduce`, and the jobs that they spread over cores, GPUs or Slurm."""
