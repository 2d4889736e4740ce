"""One thin Faust agent for each stage, and the runtime that they share."""
