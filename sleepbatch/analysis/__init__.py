"""Every number of the report, as tables. Nothing here draws, reads a store or knows of Dask."""
