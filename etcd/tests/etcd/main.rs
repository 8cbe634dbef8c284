//! `loggos-etcd`, as its clients see it. The tests that are ignored need etcd on the PATH: `scripts/check-etcd` runs them.

mod access;
mod calls;
mod differential;
mod draw;
mod faults;
mod replay;
mod requests;
mod rig;
