"""The terms on and near the true boundary: their quadrature, and their assembly by the kernel."""
