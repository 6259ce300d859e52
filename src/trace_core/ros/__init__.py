"""What all nodes share: topics, messages, heartbeats and orders."""
