"""Where and how work runs: devices, threads, machines, and compiled programs with their store."""
