"""The signal processing: deterministic streaming stages for one bed, with no Kafka, files or wall clock."""
