"""Where a history's future depends on a few numbers, Belbas's recursion becomes Bellman's, over cells of those."""
