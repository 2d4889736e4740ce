"""Messages, their codecs and the topic names. Imports nothing else of Wardbeat."""
