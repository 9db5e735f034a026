"""All that opens what an earlier release stored. Nothing else in the package knows of an older version.

Each function takes a file's plain contents, and returns them as today's release would have written them. The
review page's browser storage is upgraded in the browser, by the page's `migrations.js`.
"""
