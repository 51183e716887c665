"""The corpora that are generated: the demo, and digits in noise."""
