"""Prediction at new points: for one value of the parameters, and over a posterior."""
