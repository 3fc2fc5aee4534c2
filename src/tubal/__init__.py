"""Tensor-tensor algebra."""
