//! The machine that the load runs on, and its way to the cluster.

use std::{
    fs,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::Path,
    thread,
};

use anyhow::Context;
use loggos_client::Client;
use rustix::net::sockopt;
use tokio::{net::TcpStream, time::timeout};

/// The cores that this process may use.
pub(crate) fn cores() -> u32 {
    thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}

/// Its cores, memory and kernel, in words.
pub fn hardware() -> String {
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into());
    let memory = kibibytes("/proc/meminfo", "MemTotal").unwrap_or(0) as f64 / f64::from(1 << 20);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = kernel.split(|c: char| c != '.' && !c.is_ascii_digit()).next().unwrap_or_default();
    format!("{} cores of {model}, {memory:.0} GiB, Linux {release}", cores())
}

/// The kind of file system that `path` is on.
pub(crate) fn file_system(path: &Path) -> Option<String> {
    let (path, mounts) = (path.canonicalize().ok()?, fs::read_to_string("/proc/self/mounts").ok()?);
    let mounts = mounts.lines().filter_map(|line| line.split(' ').nth(1).zip(line.split(' ').nth(2)));
    let (_, kind) =
        mounts.filter(|(point, _)| path.starts_with(point)).max_by_key(|(point, _)| point.len())?;
    Some(kind.into())
}

/// The MTU of the route to `address`. Nothing is sent.
pub(crate) fn mtu(address: SocketAddr) -> Option<u32> {
    let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).ok()?;
    socket.connect(address).ok()?;
    if address.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }.ok()
}

/// A connection that sends at once.
pub(crate) async fn dial(address: SocketAddr) -> anyhow::Result<TcpStream> {
    let dialled = async { timeout(Client::TIMEOUT, TcpStream::connect(address)).await? }.await;
    let stream = dialled.with_context(|| format!("cannot connect to {address}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// What follows `name` and a colon, in one of the kernel's tables.
pub(crate) fn field(path: &str, name: &str) -> Option<String> {
    let table = fs::read_to_string(path).ok()?;
    let (_, value) =
        table.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().into())
}

/// The size that follows `name`, in one of the kernel's tables.
pub fn kibibytes(path: &str, name: &str) -> Option<u64> {
    field(path, name)?.strip_suffix(" kB")?.parse().ok()
}
