"""One solve from start to finish. Begin at `pipeline.solve`."""
