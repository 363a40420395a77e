"""PyTensor Ops over the array routines of the layers below, and their backends."""
