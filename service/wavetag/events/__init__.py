"""Events as columns, which every reader makes, and the way to them from traces."""
