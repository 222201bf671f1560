"""Error control: the first resolution, then estimate, mark and refine."""
