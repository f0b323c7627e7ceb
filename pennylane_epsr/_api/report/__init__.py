"""What a gradient will cost, beside parameter-shift: as numbers, a table and a figure."""
