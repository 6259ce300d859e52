"""The product's types as standard messages, and back."""
