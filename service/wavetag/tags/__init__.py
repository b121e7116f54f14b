"""Many tags: in memory, in archives and in Parquet, and their explanation."""
