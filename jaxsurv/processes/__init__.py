"""Multi-state processes: from the hazards of transitions to the occupancy of states."""
