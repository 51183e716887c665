"""One file for each step: its options, and its loop over iterations."""
