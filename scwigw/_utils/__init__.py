"""Messages, files, tables, threads and arrays. Nothing here knows about cells."""
