//! Radios and their stations. The numbers are those of `linux/nl80211.h`.

use std::io;

use super::counters::Counters;
use crate::netlink::{Attributes, Netlink, Request};
use crate::network::Mac;

const GET_INTERFACE: u8 = 5;
const GET_STATION: u8 = 17;
const GET_MPATH: u8 = 21;
const GET_MPP: u8 = 107;

const IFINDEX: u16 = 3;
const IFNAME: u16 = 4;
const IFTYPE: u16 = 5;
const MAC: u16 = 6;
const STA_INFO: u16 = 21;
const MPATH_NEXT_HOP: u16 = 26;
const TXQ_STATS: u16 = 265;

const IFTYPE_STATION: u32 = 2;
const IFTYPE_AP_VLAN: u32 = 4;
const IFTYPE_WDS: u32 = 5;
const IFTYPE_MESH_POINT: u32 = 7;

const STA_TX_PACKETS: u16 = 10;
const STA_TX_RETRIES: u16 = 11;
const STA_TX_FAILED: u16 = 12;
const STA_TID_STATS: u16 = 31;
const STA_ASSOC_AT_BOOTTIME: u16 = 42;
const TID_TXQ_STATS: u16 = 6;
const TXQ_BACKLOG_PACKETS: u16 = 2;

/// A wireless interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Radio {
    /// Its index.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// Whether it is a client of an access point.
    pub(crate) is_client: bool,
    /// The packets in its queue for groups, if the driver shows it.
    pub(crate) group_queue: Option<u32>,
    kind: u32,
}

impl Radio {
    /// Whether a lone peer of it passes packets on to other hosts: a client's access point, or a bridge over four
    /// addresses (WDS), for which an access point makes an interface of its own.
    pub(super) fn leads_past_its_peer(&self) -> bool {
        matches!(self.kind, IFTYPE_STATION | IFTYPE_AP_VLAN | IFTYPE_WDS)
    }

    pub(super) fn is_mesh(&self) -> bool {
        self.kind == IFTYPE_MESH_POINT
    }
}

/// A radio's peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Station {
    /// Its address.
    pub(crate) mac: Mac,
    /// What has been sent to it.
    pub counters: Counters,
    /// The packets waiting for it, in all classes, if the driver shows them.
    pub queue: Option<u32>,
}

/// A connection to the kernel's Wi-Fi interface. It needs no privilege.
#[derive(Debug)]
pub struct Nl80211 {
    netlink: Netlink,
    family: u16,
}

impl Nl80211 {
    /// Fails if the kernel has no Wi-Fi support.
    pub fn open() -> io::Result<Self> {
        let (netlink, family) = Netlink::open_generic(c"nl80211")?;
        Ok(Self { netlink, family })
    }

    /// All wireless interfaces.
    pub fn radios(&mut self) -> io::Result<Vec<Radio>> {
        self.table(GET_INTERFACE, &[], read_radio)
    }

    /// The peers of the radio with this index.
    pub fn stations(&mut self, radio: u32) -> io::Result<Vec<Station>> {
        self.table(GET_STATION, &[(IFINDEX, &radio.to_ne_bytes())], read_station)
    }

    /// The peer of a mesh radio that packets for this host go to. The host may be bridged behind another mesh station.
    pub(super) fn mesh_next_hop(&mut self, radio: u32, host: Mac) -> Mac {
        [GET_MPP, GET_MPATH].into_iter().fold(host, |mac, command| {
            let paths = self.table(command, &[(IFINDEX, &radio.to_ne_bytes())], read_mesh_path);
            paths.unwrap_or_default().into_iter().find(|&(to, _)| to == mac).map_or(mac, |(_, via)| via)
        })
    }

    fn table<T>(
        &mut self,
        command: u8,
        attributes: &[(u16, &[u8])],
        read: impl Fn(Attributes<'_>) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut rows = Vec::new();
        let request = Request { kind: self.family, header: &[command, 1, 0, 0], attributes };
        self.netlink.dump(request, |row| rows.extend(read(Attributes::after(4, row))))?;
        Ok(rows)
    }
}

pub(crate) fn read_radio(radio: Attributes<'_>) -> Option<Radio> {
    Some(Radio {
        index: radio.u32(IFINDEX)?,
        name: radio.text(IFNAME)?,
        is_client: radio.u32(IFTYPE) == Some(IFTYPE_STATION),
        group_queue: radio.nested(TXQ_STATS).and_then(|queue| queue.u32(TXQ_BACKLOG_PACKETS)),
        kind: radio.u32(IFTYPE).unwrap_or(0),
    })
}

/// A destination, and its proxy or its next hop.
pub(crate) fn read_mesh_path(path: Attributes<'_>) -> Option<(Mac, Mac)> {
    Some((path.get(MAC)?.try_into().ok()?, path.get(MPATH_NEXT_HOP)?.try_into().ok()?))
}

pub(crate) fn read_station(station: Attributes<'_>) -> Option<Station> {
    let info = station.nested(STA_INFO)?;
    let classes = info.nested(STA_TID_STATS).into_iter().flat_map(Attributes::iter);
    let backlogs =
        classes.filter_map(|(_, class)| Attributes(class).nested(TID_TXQ_STATS)?.u32(TXQ_BACKLOG_PACKETS));
    let counters = Counters {
        packets: info.u32(STA_TX_PACKETS),
        retries: info.u32(STA_TX_RETRIES),
        failed: info.u32(STA_TX_FAILED),
        association: info
            .get(STA_ASSOC_AT_BOOTTIME)
            .and_then(|bytes| bytes.try_into().ok())
            .map(u64::from_ne_bytes),
    };
    Some(Station {
        mac: station.get(MAC)?.try_into().ok()?,
        counters,
        queue: backlogs.reduce(u32::saturating_add),
    })
}
