"""Data as meters, markets and spreadsheets export it: CSV files and timestamps."""
