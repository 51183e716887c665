"""The implementation. Nothing here is public: import from `jaxpmm` and its modules."""
