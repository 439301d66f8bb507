"""The networks that correct the tensors of an NN-fPEPS, and the walk on those tensors."""
