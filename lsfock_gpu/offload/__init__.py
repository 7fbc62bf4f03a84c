"""The stages on a GPU: their generated kernels, their launches, and the choice of a device."""
