"""The `jaxpmm` command."""
