"""One module a step: each builds Dask tasks, and reads and writes the store."""
