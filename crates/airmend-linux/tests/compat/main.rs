//! The first release's own test of its sockets, unchanged, against the wrappers that stand in for them.
#![allow(deprecated)]

mod udp;
