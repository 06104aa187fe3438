"""Front ends: results, summaries, plots and tables."""
