"""Where a usual head lies in head coordinates."""

# In metres. This is also MNE's default origin of a spherical head.
HEAD_CENTRE = (0.0, 0.0, 0.04)
