"""How operations are run: once, compiled, or with all their bits. Nothing here knows of images."""
