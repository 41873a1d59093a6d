"""Coverage studies: from a study file, through replicates on Dask, to summaries and rates."""
