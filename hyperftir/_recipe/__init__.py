"""All spectroscopy is decided here: options and a header give a Recipe, and a Recipe gives a Plan."""
