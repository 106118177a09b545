//! What loopmix routers and clients agree on.
