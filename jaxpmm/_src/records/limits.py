"""The largest inputs that the readers accept. Past one of these they refuse, before using the memory."""

AUDIO_SECONDS = 4 * 3600  # of one utterance; a longer recording may be cut into segments
SAMPLE_RATES = (1_000, 768_000)
PIPE_BYTES = 2**31  # written by one command of a wav.scp
TEXT_BYTES = 2**29  # of one text file, after decompression
TEXT_LINES = 20_000_000
LINE_CHARACTERS = 1_000_000  # several times the transcript of the longest utterance
TRANSCRIPT_BYTES = 2**22  # of one recording's text or subtitles
TRANSCRIPT_CHARACTERS = (20_000, 100)  # of one utterance: this many, and so many more for each second of its sound
WORD_CHARACTERS = 250
PRONUNCIATIONS = 2_000_000
PHONES_IN_WORD = 250
NGRAMS = 10_000_000  # of the model that a graph is made from
RESCORING_NGRAMS = 500_000_000
NGRAM_ORDER = 9
MATRIX_BYTES = 2**30  # of one stored feature matrix
