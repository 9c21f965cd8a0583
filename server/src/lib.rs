//! The dafs server: exports plain directories over RDMA, shared memory and TCP.

#![deny(unsafe_code)]
