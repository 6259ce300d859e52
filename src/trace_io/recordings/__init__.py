"""Recorded folders and bags, read as posed frames."""
