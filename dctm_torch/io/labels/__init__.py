"""Labelled objects, from the files that labelling tools and scripts write."""
