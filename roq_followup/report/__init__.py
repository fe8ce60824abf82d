"""The page, the printed summary and the folder. They go through the fits that they are given, and know no model."""
