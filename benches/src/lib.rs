//! Load generator, sink and benchmarks for loopmix.
