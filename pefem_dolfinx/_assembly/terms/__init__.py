"""Terms on and near the true boundary: their quadrature, and their way into the kernel."""
