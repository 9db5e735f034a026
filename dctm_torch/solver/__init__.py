"""Algorithm 1 of the paper, and the refinements after it. It knows no backbone and no file."""
