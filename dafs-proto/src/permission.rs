//! Linux's rules for modes and POSIX access lists.

use crate::{Attr, Identity, Rights};

/// The extended attribute that holds a file's access list.
pub const ACCESS_LIST: &str = "system.posix_acl_access";
/// The extended attribute that holds the list which a directory's new files inherit.
pub const DEFAULT_LIST: &str = "system.posix_acl_default";

/// The mode of a new file.
///
/// On the wire, the bits that the umask took lie above the low 16. A server of the first release
/// ignores them, and so always applies the umask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewMode {
    /// The format, and the permissions less the umask.
    pub masked: u32,
    /// The permissions that the umask took. In a directory with a default list they count again.
    pub umasked: u32,
}

impl From<u32> for NewMode {
    fn from(wire: u32) -> Self {
        Self { masked: wire & 0xffff, umasked: wire >> 16 & 0o777 }
    }
}

impl From<NewMode> for u32 {
    fn from(mode: NewMode) -> Self {
        mode.masked & 0xffff | (mode.umasked & 0o777) << 16
    }
}

impl Identity {
    /// Whether `gid` is its group, or one of its supplementary groups.
    pub fn is_member(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Each right that the user has when it asks for that right alone.
    ///
    /// `list` fetches the file's access list, which is needed only for those who do not own it.
    pub fn rights(&self, attr: &Attr, list: impl FnOnce() -> Option<Vec<u8>>) -> Rights {
        Rights(self.grants(attr, list).fold(0, |all, grant| all | grant))
    }

    /// Whether the user has all of `wanted` at once. The entries of two groups do not add up.
    pub fn may(&self, wanted: Rights, attr: &Attr, list: impl FnOnce() -> Option<Vec<u8>>) -> bool {
        self.grants(attr, list).any(|grant| Rights(grant).contains(wanted))
    }

    /// What each entry that applies to the user allows.
    fn grants(
        &self,
        attr: &Attr,
        list: impl FnOnce() -> Option<Vec<u8>>,
    ) -> impl Iterator<Item = u8> {
        let [owner, group, others] = [6, 3, 0].map(|shift| (attr.mode >> shift & 7) as u8);
        let mut listed = Vec::new();
        let by_mode = if self.uid == 0 {
            let executable = attr.format() == libc::S_IFDIR || attr.mode & 0o111 != 0;
            6 | u8::from(executable)
        } else if self.uid == attr.uid {
            owner
        } else if let Some(list) =
            (group != 0 && attr.format() != libc::S_IFLNK).then(list).flatten()
        {
            listed = self.entries_in(&list, attr.gid);
            if listed.is_empty() { others } else { 0 }
        } else if self.is_member(attr.gid) {
            group
        } else {
            others
        };
        // With an access list, the group's bits are its mask.
        listed.into_iter().map(move |rights| rights & group).chain([by_mode])
    }

    /// The rights of the user's own entry in an access list, or else those of its groups' entries.
    fn entries_in(&self, list: &[u8], owning_group: u32) -> Vec<u8> {
        const USER: u8 = 2;
        const OWNING_GROUP: u8 = 4;
        const GROUP: u8 = 8;
        let mut of_groups = Vec::new();
        for &[tag, _, rights, _, id @ ..] in list.get(4..).unwrap_or_default().as_chunks::<8>().0 {
            let id = if tag == OWNING_GROUP { owning_group } else { u32::from_le_bytes(id) };
            match tag {
                USER if id == self.uid => return vec![rights],
                OWNING_GROUP | GROUP if self.is_member(id) => of_groups.push(rights),
                _ => {}
            }
        }
        of_groups
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(mode: u32) -> Attr {
        Attr { mode: libc::S_IFREG | mode, uid: 10, gid: 20, ..Attr::default() }
    }

    fn value(acl: &[(u8, u8, u32)]) -> Option<Vec<u8>> {
        let entries =
            acl.iter().flat_map(|&(tag, rights, id)| [[tag, 0, rights, 0], id.to_le_bytes()]);
        (!acl.is_empty()).then(|| [[2, 0, 0, 0]].into_iter().chain(entries).flatten().collect())
    }

    fn rights(uid: u32, gid: u32, mode: u32, acl: &[(u8, u8, u32)]) -> u8 {
        Identity { uid, gid, groups: vec![30] }.rights(&file(mode), || value(acl)).0
    }

    #[test]
    fn the_entries_of_two_groups_do_not_add_up() {
        let user = Identity { uid: 11, gid: 30, groups: vec![31] };
        let may =
            |wanted| user.may(Rights(wanted), &file(0o666), || value(&[(8, 4, 30), (8, 2, 31)]));
        assert_eq!([4, 2, 6].map(may), [true, true, false]);
    }

    #[test]
    fn only_the_first_class_that_matches_counts() {
        assert_eq!(rights(10, 20, 0o467, &[]), 4);
        assert_eq!(rights(11, 20, 0o467, &[]), 6);
        assert_eq!(rights(11, 21, 0o467, &[]), 7);
    }

    #[test]
    fn root_executes_only_what_someone_may_execute() {
        assert_eq!(rights(0, 0, 0, &[]), 6);
        assert_eq!(rights(0, 0, 0o010, &[]), 7);
    }

    #[test]
    fn an_access_list_overrides_the_group_bits() {
        let acl = [(2, 7, 11), (2, 0, 12), (4, 0, u32::MAX)];
        assert_eq!(rights(11, 21, 0o664, &acl), 6);
        assert_eq!(rights(12, 21, 0o664, &acl), 0);
        assert_eq!(rights(13, 20, 0o664, &acl), 0);
        assert_eq!(rights(13, 21, 0o664, &acl), 4);
        assert_eq!(rights(13, 21, 0o660, &[(8, 2, 30)]), 2);
    }
}
