"""The sparse precision matrix of a field: its spatial factors, its entries and its determinant."""
