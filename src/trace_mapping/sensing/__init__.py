"""What real sensors need before their frames can be mapped: cleaning, registration, tracking."""
