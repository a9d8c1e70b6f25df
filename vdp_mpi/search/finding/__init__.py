"""Finding good controls. Nothing here is proven, and nothing here prunes."""
