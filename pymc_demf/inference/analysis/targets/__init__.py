"""Reading one variable of a model as a function of the draws and of new data."""
