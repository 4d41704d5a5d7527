"""The layers below as PyTensor Ops, and running graphs without a compiler."""
