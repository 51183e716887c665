"""Pretrained speech encoders, run in JAX from the files that their publishers give."""
