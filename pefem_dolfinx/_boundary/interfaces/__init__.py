"""The interfaces between regions, before and after the mesh is cut."""
