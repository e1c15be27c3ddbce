"""Kafka records and Arrow tables in, frames out."""
