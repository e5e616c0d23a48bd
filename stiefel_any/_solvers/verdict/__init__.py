"""When to stop, whether that is a minimum, and how to say why not."""
