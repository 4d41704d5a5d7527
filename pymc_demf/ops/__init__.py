"""Thin PyTensor Ops over the layers below."""
