"""The cube of results: planned in blocks, computed on dask, stored so that it can be resumed."""
