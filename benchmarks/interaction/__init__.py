"""The calibration, power and bias of the test of interaction."""
