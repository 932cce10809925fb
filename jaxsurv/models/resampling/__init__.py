"""Many fits of one model: the bootstrap, and a fit for each group."""
