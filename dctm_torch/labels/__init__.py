"""Labels, whoever made them, and the files of the tools that people label with."""
