"""The public objects. They are thin, and wire the other layers together."""
