"""The noise "auto" around a fit."""
