"""The same queue by sampling or by replay. It takes no formula from the exact solver."""
