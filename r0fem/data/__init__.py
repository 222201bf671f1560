"""Tables, meshes and maps, as read from the files that a model names."""
