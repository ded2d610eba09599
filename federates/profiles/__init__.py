"""Time series of load and irradiance."""
