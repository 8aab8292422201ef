"""Where work runs: devices, cores, ranks and child processes."""
