"""Running work in threads, in local processes or on a Dask cluster: for trials, batches and multistarts."""
