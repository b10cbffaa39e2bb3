"""Other people's datasets, turned into ours."""
