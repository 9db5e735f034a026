"""This release's number, which stored results name."""

RELEASE = "0.3.0"
