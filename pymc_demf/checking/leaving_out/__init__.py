"""Predicting each observation without itself, or without its group."""
