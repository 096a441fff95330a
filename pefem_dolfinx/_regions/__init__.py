"""Cut a mesh open along the interfaces between its regions."""
