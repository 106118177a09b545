//! The Linux interfaces that loopmix uses, behind safe types.
