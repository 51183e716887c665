"""Finding a transcript in its recording: which words are said, roughly where, and then exactly."""
