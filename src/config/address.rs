//! Who a request came from.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;

/// An address, or a range such as `10.0.0.0/8`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        let network = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| "give an IP address, or a range such as 10.0.0.0/8")
    }
}

/// The client's address: the nearest one that is not a trusted proxy's. `forwarded` are the values
/// of `X-Forwarded-For`, in order. Those before that address are ignored, since the client could
/// have made them up.
pub fn client<'h>(
    peer: IpAddr,
    forwarded: impl DoubleEndedIterator<Item = &'h str>,
    trusted: &[Network],
) -> IpAddr {
    let mut hops = forwarded.rev().flat_map(|value| value.rsplit(','));
    let mut address = peer.to_canonical();
    while trusted
        .iter()
        .any(|Network(network)| network.contains(&address))
        && let Some(hop) = hops.next().map(str::trim)
        && let Ok(next) = hop
            .parse()
            .or_else(|_| hop.parse::<SocketAddr>().map(|it| it.ip()))
    {
        address = next.to_canonical();
    }
    address
}

/// What a throttle counts by. One IPv6 host commonly has a whole /64.
pub fn source(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("{:x}/64", address.to_bits() >> 64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_proxy_can_speak_for_another_address() {
        let trusted = ["10.0.0.0/8", "::1"].map(|text| text.to_owned().try_into().unwrap());
        for (peer, forwarded, expected) in [
            ("192.0.2.1", &["198.51.100.7"][..], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            (
                "10.0.0.1",
                &["203.0.113.9, 198.51.100.7", "10.0.0.2"],
                "198.51.100.7",
            ),
            ("::ffff:10.0.0.1", &["198.51.100.7:443"], "198.51.100.7"),
            ("::1", &["203.0.113.9, unknown"], "::1"),
        ] {
            let found = client(peer.parse().unwrap(), forwarded.iter().copied(), &trusted);
            assert_eq!(found.to_string(), expected);
        }
    }
}
