"""Local residuals, and what they give: online enrichment and the error estimate."""
