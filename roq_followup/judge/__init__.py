"""From evidences to a verdict, the tests of what a fit leaves, and the background. It knows no model."""
