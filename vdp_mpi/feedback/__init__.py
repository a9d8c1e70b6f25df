"""Going on from what has happened: its record, the shorter problem that remains, and planning again and again."""
