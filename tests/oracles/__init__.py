"""The independent truth that tests compare with. Nothing here imports the package."""
