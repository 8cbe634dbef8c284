//! The names and addresses of nodes.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use loggos_core::{
    NodeId,
    limits::{NAME_BYTES, NODES},
};
use loggos_paxos::map::NodeEntry;
use rkyv::{Archive, Deserialize, Serialize};

/// A node's name or address is not valid.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AddressError(String);

/// Where to find a node. Its shard *i* listens on `port` + *i*.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeAddress {
    /// The name in its certificate.
    pub name: String,
    /// A host name or an IP address.
    pub host: String,
    /// The UDP port of its first shard.
    pub port: u16,
}

impl NodeAddress {
    /// The address of one of its shards.
    pub fn shard(&self, shard: u16) -> Self {
        Self { port: self.port.saturating_add(shard), ..self.clone() }
    }

    /// Picks one of the addresses that a name resolves to. IPv4 goes first, so that a node listens
    /// where all others look for it.
    #[doc(hidden)]
    pub fn pick(resolved: impl Iterator<Item = SocketAddr>) -> Option<SocketAddr> {
        resolved.min_by_key(SocketAddr::is_ipv6)
    }

    /// Whether the two are plainly on one machine.
    #[doc(hidden)]
    pub fn shares_host(&self, other: &Self) -> bool {
        let is_loopback =
            |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        self.host == other.host || (is_loopback(&self.host) && is_loopback(&other.host))
    }
}

#[doc(hidden)]
impl From<&NodeEntry> for NodeAddress {
    fn from(NodeEntry { name, host, port, .. }: &NodeEntry) -> Self {
        Self { name: name.clone(), host: host.clone(), port: *port }
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, host, port } = self;
        if host.contains(':') {
            write!(f, "{name}=[{host}]:{port}")
        } else {
            write!(f, "{name}={host}:{port}")
        }
    }
}

impl FromStr for NodeAddress {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let invalid = |why: &str| AddressError(format!("{text:?} {why}"));
        let parts = text.split_once('=').and_then(|(name, rest)| Some((name, rest.rsplit_once(':')?)));
        let (name, (host, port)) = parts.ok_or_else(|| invalid("is not NAME=HOST:PORT"))?;
        check_name(name)?;
        let port = port.parse().ok().filter(|&port| port != 0);
        let port = port.ok_or_else(|| invalid("needs a port from 1 to 65535"))?;
        let is_plain = |host: &&str| {
            (1..=253).contains(&host.len())
                && host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c))
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) => inner.parse::<Ipv6Addr>().is_ok().then_some(inner),
            None => Some(host).filter(is_plain),
        };
        let host = host
            .ok_or_else(|| invalid("needs a host name, an IPv4 address, or an IPv6 address in brackets"))?;
        Ok(Self { name: name.into(), host: host.into(), port })
    }
}

/// Checks that `name` can name a node. It goes into a certificate and a file name.
pub(crate) fn check_name(name: &str) -> Result<(), AddressError> {
    let is_allowed = |c: u8| c.is_ascii_lowercase() || c.is_ascii_digit() || b"-_".contains(&c);
    let why = if !(1..=NAME_BYTES).contains(&name.len()) {
        format!("must have 1 to {} characters", NAME_BYTES)
    } else if !name.bytes().all(is_allowed) || name.starts_with('-') || name.ends_with('-') {
        "may hold only a-z, 0-9, '_' and, between those, '-'".into()
    } else if ["ca", "client", "admin"].contains(&name) {
        "is reserved for a certificate that is not a node's".into()
    } else {
        return Ok(());
    };
    Err(AddressError(format!("the node name {name:?} {why}")))
}

/// A list of nodes, sorted by name: `n1=HOST:PORT,n2=HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster(Vec<NodeAddress>);

impl Cluster {
    /// The nodes, of which there is at least one.
    pub fn nodes(&self) -> &[NodeAddress] {
        &self.0
    }

    /// The nodes as a first map has them.
    #[doc(hidden)]
    pub fn entries(&self) -> Vec<NodeEntry> {
        let entry = |(id, NodeAddress { name, host, port })| NodeEntry {
            id: NodeId(id),
            name,
            host,
            port,
            is_leaving: false,
            profile: Default::default(),
        };
        (0..).zip(self.0.clone()).map(entry).collect()
    }

    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<&NodeAddress> {
        self.0.iter().find(|node| node.name == name)
    }
}

impl FromStr for Cluster {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let mut nodes =
            text.split(',').map(|node| node.trim().parse()).collect::<Result<Vec<NodeAddress>, _>>()?;
        if nodes.len() > NODES {
            return Err(AddressError(format!(
                "{} nodes are listed, and the limit is {}",
                nodes.len(),
                NODES
            )));
        }
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        for (index, node) in nodes.iter().enumerate() {
            let clashes = |other: &&NodeAddress| {
                other.name == node.name || (&other.host, other.port) == (&node.host, node.port)
            };
            if let Some(other) = nodes[..index].iter().find(clashes) {
                return Err(AddressError(format!("{other} and {node} must differ in both name and address")));
            }
        }
        Ok(Self(nodes))
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(NodeAddress::to_string)).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_sorted_and_prints_as_it_parses() {
        let cluster: Cluster = "b=[::1]:2, a=db-1.example:1".parse().unwrap();
        assert_eq!(cluster.to_string(), "a=db-1.example:1,b=[::1]:2");
        assert_eq!(cluster.nodes()[1].host, "::1");
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, problem) in [
            ("", "is not NAME=HOST:PORT"),
            ("127.0.0.1:1", "is not NAME=HOST:PORT"),
            ("a=h:0", "needs a port"),
            ("a=h:70000", "needs a port"),
            ("a=::1:5", "in brackets"),
            ("../a=h:1", "may hold only"),
            ("client=h:1", "is reserved"),
            ("a=h:1,a=h:2", "must differ"),
            ("a=h:1,b=h:1", "must differ"),
        ] {
            let error = text.parse::<Cluster>().unwrap_err().to_string();
            assert!(error.contains(problem), "{text}: {error}");
        }
    }
}
