"""Matrix algorithms on a stack ``(slices, rows, columns)`` of any Array API library."""
