//! What differs between devices and between fabrics, and what we decide by it.

use std::ffi::c_int;

use dafs_verbs_sys as sys;

use crate::Error;

/// Sizes of inline data to ask for, in turn. No verb tells a device's limit: it is 101 or 48 on
/// irdma, and 96 on bnxt_re.
const INLINE_SIZES: [u32; 5] = [220, 96, 64, 48, 0];

/// The reason in an InfiniBand rejection when the listener itself refused.
const REJECTED_BY_CONSUMER: c_int = 28;

/// 4.096 µs × 2¹⁷, or 0.54 s. With seven retries a dead peer is noticed in about 4 s, where
/// Linux 6.1 takes 17 s.
const ACK_TIMEOUT: u8 = 17;

/// The protocol that a device speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// InfiniBand's transport, which RoCE has too.
    InfiniBand,
    /// RDMA over TCP.
    Iwarp,
}

impl Profile {
    pub(super) fn of(transport: sys::ibv_transport_type) -> Self {
        if transport == sys::IBV_TRANSPORT_IWARP { Self::Iwarp } else { Self::InfiniBand }
    }

    /// The access to memory that an RDMA READ fills. On iWARP the response is a remote write.
    pub(super) fn staging_access(self) -> sys::ibv_access_flags {
        match self {
            Self::InfiniBand => sys::IBV_ACCESS_LOCAL_WRITE,
            Self::Iwarp => sys::IBV_ACCESS_LOCAL_WRITE | sys::IBV_ACCESS_REMOTE_WRITE,
        }
    }

    /// Whether a server's connections may share a protection domain, and so their staging memory.
    /// They may only if no client can reach that memory.
    pub(super) fn shares_staging(self) -> bool {
        self.staging_access() & sys::IBV_ACCESS_REMOTE_WRITE == 0
    }

    /// How much work one completion may stand for. siw lends the pages of unsignalled work to TCP,
    /// which may still send them after later work has completed.
    pub(super) fn signal_every(self) -> u64 {
        match self {
            Self::InfiniBand => 16,
            Self::Iwarp => 1,
        }
    }

    /// The errno and the cause of a rejected connection request.
    pub(super) fn rejection(self, status: c_int) -> (i32, &'static str) {
        match (self, status) {
            (Self::InfiniBand, REJECTED_BY_CONSUMER) => {
                (libc::ECONNABORTED, "the server refused the connection; its log says why")
            }
            (Self::InfiniBand, _) => (libc::ECONNREFUSED, "nothing listens at that port"),
            (Self::Iwarp, _) => (
                libc::ECONNREFUSED,
                "nothing listens for RDMA at that port, or the server refused and its log says why",
            ),
        }
    }
}

/// Makes a queue pair with as much inline data as the device allows, and tells how much that is.
/// `create` gives the size that was granted, which hns lowers without an error.
pub(super) fn negotiate_inline(
    mut create: impl FnMut(u32) -> Result<u32, Error>,
) -> Result<usize, Error> {
    let mut attempt = |size: u32| create(size).map(|granted| granted.min(size) as usize);
    let [most, fewer @ ..] = INLINE_SIZES;
    let first = attempt(most);
    fewer.iter().fold(first, |made, &size| made.or_else(|_| attempt(size)))
}

/// What a host's administrator has set for the fabric, in the environment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fabric {
    /// Without one, the kernel's `default_roce_tos` applies.
    pub type_of_service: Option<u8>,
    pub ack_timeout: u8,
}

impl Fabric {
    pub fn from_environment() -> Result<Self, Error> {
        Self::read(|name| Some(std::env::var_os(name)?.to_string_lossy().into_owned()))
    }

    fn read(variable: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let number = |name, range: std::ops::RangeInclusive<u8>| {
            let parse = |text: String| {
                text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
                    let (low, high) = (range.start(), range.end());
                    let reason = format!("{name} is {text:?}; use a number from {low} to {high}");
                    Error::new(libc::EINVAL, reason)
                })
            };
            variable(name).filter(|text| !text.is_empty()).map(parse).transpose()
        };
        Ok(Self {
            type_of_service: number("DAFS_RDMA_TOS", 0..=255)?,
            // Zero would mean waiting for ever.
            ack_timeout: number("DAFS_RDMA_ACK_TIMEOUT", 1..=31)?.unwrap_or(ACK_TIMEOUT),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_more_is_sent_inline_than_the_driver_granted() {
        let refuses_over = |limit| {
            negotiate_inline(|size| if size <= limit { Ok(size) } else { Err(Error::closed()) })
        };
        // rxe, irdma's two generations, bnxt_re, siw, and a device with none.
        let granted = [512, 101, 48, 96, 80, 0].map(|limit| refuses_over(limit).unwrap());
        assert_eq!(granted, [220, 96, 48, 96, 64, 0]);
        let hns = |limit: u32| negotiate_inline(|size| Ok(size.next_power_of_two().min(limit)));
        assert_eq!([32, 1024].map(|limit| hns(limit).unwrap()), [32, 220]);
        assert!(negotiate_inline(|_| Err(Error::closed())).is_err());
    }

    #[test]
    fn memory_that_a_client_can_write_is_never_shared_with_another() {
        let [iwarp, other] = [sys::IBV_TRANSPORT_IWARP, sys::IBV_TRANSPORT_IB].map(Profile::of);
        assert_ne!(iwarp.staging_access() & sys::IBV_ACCESS_REMOTE_WRITE, 0);
        assert_eq!(other.staging_access(), sys::IBV_ACCESS_LOCAL_WRITE);
        assert!(other.shares_staging() && !iwarp.shares_staging());
    }

    #[test]
    fn a_rejection_on_iwarp_names_both_of_its_causes() {
        let (_, cause) = Profile::Iwarp.rejection(-libc::ECONNREFUSED);
        assert!(cause.contains("nothing listens") && cause.contains("refused"));
        assert_eq!(Profile::InfiniBand.rejection(28).0, libc::ECONNABORTED);
        assert_eq!(Profile::InfiniBand.rejection(8).0, libc::ECONNREFUSED);
    }

    #[test]
    fn a_bad_setting_of_the_fabric_is_named_with_its_range() {
        let with = |set: &str, text: &str| Fabric::read(|name| (name == set).then(|| text.into()));
        let lossless = Fabric { type_of_service: Some(106), ack_timeout: ACK_TIMEOUT };
        assert_eq!(with("DAFS_RDMA_TOS", "106").unwrap(), lossless);
        assert_eq!(with("DAFS_RDMA_TOS", "").unwrap().type_of_service, None);
        assert!(with("DAFS_RDMA_TOS", "256").unwrap_err().message.contains("0 to 255"));
        assert!(with("DAFS_RDMA_ACK_TIMEOUT", "0").unwrap_err().message.contains("1 to 31"));
    }
}
