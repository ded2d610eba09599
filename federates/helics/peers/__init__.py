"""Other people's federates: topic mapping and ready profiles."""
