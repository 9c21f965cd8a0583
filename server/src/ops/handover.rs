//! `HandOver`.

use dafs_proto::{Failure, Outcome};

use super::{Result, Step};

impl Step<'_> {
    /// The volume closes only after its running requests are answered, so the reply gets out.
    pub(super) fn hand_over(&self, to: &str) -> Result<Outcome> {
        let principal = &self.link.principal;
        if !principal.is_administrator() {
            let detail =
                format!("{} may not hand a volume over; that takes act-for-others", principal.name);
            return Err(Failure::because(libc::EPERM, detail).into());
        }
        let Some(cluster) = &self.volume.host.cluster else {
            let detail = "the server is in no cluster; start it and a standby with --etcd";
            return Err(Failure::because(libc::ENXIO, detail).into());
        };
        self.block()?;
        Ok(Outcome::Bytes(cluster.hand_over(&self.volume.name, to)?.into_bytes()))
    }
}
