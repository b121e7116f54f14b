"""`wavetag process`: many files in, one folder of Parquet out.

Each file is first read into a store of hits. Those are then cut into slices of event time, and each
slice is tagged. Both steps are tasks for Dask, and both keep their results, so neither is repeated.
"""
