"""Labelled data in a compressed file: which variables are approximated, and how they return."""
