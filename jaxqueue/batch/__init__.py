"""Many configurations: planning a sweep, its chunks, devices, the Zarr store and Dask."""
