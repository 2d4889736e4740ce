"""`make bench`: what a bed costs, beside the alternatives, on Apache Kafka."""
