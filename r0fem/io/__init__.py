"""Model files, results, plots and the terminal."""
