"""The file format and its migrations. docs/format.md specifies it."""
