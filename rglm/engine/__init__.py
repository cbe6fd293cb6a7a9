"""Arrays in, estimates out: matrix kinds, the pass and the optimisers."""
