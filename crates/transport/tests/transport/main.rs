//! What every transport promises, and what addresses and keys mean.

mod addresses;
mod conformance;
mod keys;
mod listening;
mod pair;
mod polling;
mod rdma;
mod strangers;
