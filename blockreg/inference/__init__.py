"""From adjusted outcomes to estimates, variances, intervals and tests."""
