"""The interactive page. It lies below `Match`, which shows it in a notebook."""
