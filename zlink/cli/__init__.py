"""The `zlink` command: thin wrappers that parse, call and print."""
