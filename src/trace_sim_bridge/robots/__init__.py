"""Simulated robots that answer their vendors' real SDKs over loopback."""
