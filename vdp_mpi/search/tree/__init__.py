"""Walking the tree of histories, without those that a bound rules out."""
