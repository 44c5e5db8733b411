"""Start or connect to a Dask cluster, and run tasks on it."""
