"""Reasons to distrust a result that hold for any expert."""
