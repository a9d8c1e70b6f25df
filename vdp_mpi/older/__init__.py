"""All code that exists only to open or resume the runs of earlier versions. `tests/data` has such runs."""
