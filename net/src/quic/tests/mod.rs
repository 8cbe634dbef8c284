mod comparison;
mod lanes;
mod mtu;
mod network;
mod path;
mod scenarios;
mod sockets;
mod throughput;
