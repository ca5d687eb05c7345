"""The design of an experiment: its blocks, and how units come to their arms."""
