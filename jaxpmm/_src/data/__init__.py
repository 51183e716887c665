"""Readers and writers of corpora, audio, lexicons and language models."""
