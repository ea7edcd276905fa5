"""Long checks of the verdicts against independent references."""
