//! The stored formats: what they promise, through crashes and damage.

mod chunked;
mod medium;
mod samples;
