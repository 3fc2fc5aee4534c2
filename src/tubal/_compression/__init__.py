"""Compression with a guaranteed error: the codec of one array, and files of many."""
