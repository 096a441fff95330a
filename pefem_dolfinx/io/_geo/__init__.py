"""Making the mesh that a ``.geo`` script asks for."""
