"""The figures and the kinds of file from which a model makes its own. It knows no model."""
