"""The named configs. Installed as `jaxpmm.configs`."""
