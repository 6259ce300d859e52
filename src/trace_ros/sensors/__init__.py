"""From a camera's and a robot's topics to posed frames."""
