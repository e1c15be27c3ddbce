"""Clients, topics, the consumer group and its transactions."""
