"""Long lists of pairs: streaming, output folders, and sharing the work between processes."""
