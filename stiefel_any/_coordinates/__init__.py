"""Plain vectors as coordinates for the frames around one."""
