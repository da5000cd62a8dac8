//! The rdfs mount: caches, routing and the kernel adapter.
