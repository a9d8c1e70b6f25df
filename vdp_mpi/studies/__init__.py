"""What is built on runs: queries, forecasts, scaling studies and convergence studies."""
