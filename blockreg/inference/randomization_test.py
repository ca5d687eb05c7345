"""A released import path of `blockreg.RandomizationTest`. Nothing in the package imports it."""

from blockreg.api.randomization_test import RandomizationTest

__all__ = ["RandomizationTest"]
