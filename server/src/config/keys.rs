//! Who is let in, to which volumes, and as whom.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use dafs_proto::Identity;
use dafs_transport::Key;

use super::ConfigError;
use super::document::{Document, Field, nearest};

const SETTINGS: [&str; 11] = [
    "key",
    "key-file",
    "local",
    "volumes",
    "read-only",
    "uid",
    "gid",
    "groups",
    "act-for-others",
    "squash-root",
    "require-encryption",
];

/// The keys of network clients, and the users who may come in over shared memory.
#[derive(Clone, Debug)]
pub(crate) struct Keyring {
    keys: Vec<Key>,
    /// One for each key.
    permits: Vec<Permit>,
    locals: Vec<(u32, Permit)>,
    owner: Permit,
}

/// What a client may do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Permit {
    pub name: String,
    pub read_only: bool,
    pub acts_for_others: bool,
    pub squashes_root: bool,
    pub requires_encryption: bool,
    /// None is the user that the server runs as.
    pub identity: Option<Identity>,
    /// None is all of them.
    volumes: Option<Vec<String>>,
}

impl Permit {
    pub fn allows(&self, volume: &str) -> bool {
        self.volumes.as_ref().is_none_or(|names| names.iter().any(|name| name == volume))
    }

    fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }
}

impl Keyring {
    /// The server's own key, which may do all that the server's user may.
    pub fn single(key: Key) -> Self {
        let mut ring = Self::empty();
        ring.keys.push(key);
        ring.permits.push(ring.owner.clone());
        ring
    }

    /// Reads a table for each client, or plain keys as `dafs keygen` prints them.
    pub fn load(path: &Path, volumes: &[(String, PathBuf)]) -> Result<Self, ConfigError> {
        let document = Document::read("keys file", path)?;
        let mut ring = Self::empty();
        let lines = document.text.lines().map(|line| line.split('#').next().unwrap_or("").trim());
        let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty()).peekable();
        if lines.peek().is_some_and(|(_, line)| line.starts_with("dafs-key-")) {
            for (number, line) in lines {
                let key = line.parse().map_err(|error| document.mistake(number, error))?;
                let permit = Permit::named(&format!("line {number}"));
                ring.add_key(key, permit).map_err(|error| document.mistake(number, error))?;
            }
        } else {
            for client in document.fields()? {
                ring.add_client(&client, volumes)?;
            }
        }
        if ring.keys.is_empty() && ring.locals.is_empty() {
            return Err(document.mistake(1, "there is no key; `dafs keygen` makes one"));
        }
        if path.metadata().is_ok_and(|it| it.permissions().mode() & 0o004 != 0) {
            tracing::warn!("everyone may read the keys file; run `chmod 600 {path:?}`");
        }
        if rustix::process::geteuid().is_root() {
            ring.warn_of_root_keys();
        }
        Ok(ring)
    }

    /// A key that may act for others is root on purpose.
    fn warn_of_root_keys(&self) {
        let is_root =
            |it: &&Permit| it.identity.is_none() && !it.squashes_root && !it.acts_for_others;
        let mut names: Vec<_> = self.permits.iter().filter(is_root).map(|it| &it.name).collect();
        names.dedup();
        for name in names {
            tracing::warn!(
                "the key {name:?} has no uid, so it acts as root and reads everyone's private \
                 files; give it `uid` and `gid` (0 if that is meant), or `squash-root = true`"
            );
        }
    }

    pub fn require_encryption(&mut self) {
        self.permits.iter_mut().for_each(|permit| permit.requires_encryption = true);
    }

    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    /// The permit of the key with this index in [`keys`](Self::keys).
    pub fn of_key(&self, index: usize) -> Option<&Permit> {
        self.permits.get(index)
    }

    /// The permit of a user of this host. The server's own and root could read its keys anyway.
    pub fn of_local(&self, uid: u32) -> Option<&Permit> {
        let listed = self.locals.iter().find(|local| local.0 == uid).map(|local| &local.1);
        listed.or((uid == 0 || uid == rustix::process::geteuid().as_raw()).then_some(&self.owner))
    }

    fn empty() -> Self {
        let owner = Permit { acts_for_others: true, ..Permit::named("owner") };
        Self { keys: Vec::new(), permits: Vec::new(), locals: Vec::new(), owner }
    }

    fn add_client(
        &mut self,
        client: &Field<'_>,
        volumes: &[(String, PathBuf)],
    ) -> Result<(), ConfigError> {
        let name = client.name();
        if !client.is_table() {
            return Err(client.mistake("each client's settings go under a line such as [alice]"));
        }
        let mut permit = Permit::named(name);
        let (mut keys, mut local) = (Vec::new(), false);
        let (mut uid, mut gid, mut groups) = (None, None, Vec::new());
        for field in client.fields()? {
            match field.among(&SETTINGS)? {
                "key" => keys.push(field.text()?.parse().map_err(|it| field.mistake(it))?),
                "key-file" => keys.push(Key::load(&field.path()?).map_err(|it| field.mistake(it))?),
                "local" => local = field.flag()?,
                "volumes" => {
                    let names = field.items().into_iter().map(|item| volume(&item, volumes));
                    permit.volumes = Some(names.collect::<Result<_, _>>()?);
                }
                "read-only" => permit.read_only = field.flag()?,
                "squash-root" => permit.squashes_root = field.flag()?,
                "require-encryption" => permit.requires_encryption = field.flag()?,
                "uid" => uid = Some(field.id()?),
                "gid" => gid = Some(field.id()?),
                "groups" => {
                    groups = field.items().iter().map(Field::id).collect::<Result<_, _>>()?
                }
                _ => permit.acts_for_others = field.flag()?,
            }
        }
        permit.identity = match (uid, gid) {
            (Some(uid), Some(gid)) => Some(Identity { uid, gid, groups }),
            (None, None) if groups.is_empty() && !local => None,
            _ => return Err(client.mistake(format_args!("{name:?} needs both uid and gid"))),
        };
        if let Some(uid) = uid.filter(|_| local) {
            if let Some((_, other)) = self.locals.iter().find(|other| other.0 == uid) {
                let other = &other.name;
                return Err(client.mistake(format_args!("{other:?} is local user {uid} already")));
            }
            self.locals.push((uid, permit.clone()));
        } else if keys.is_empty() {
            return Err(
                client.mistake(format_args!("{name:?} needs key, key-file or local = true"))
            );
        }
        let mut keys = keys.into_iter();
        keys.try_for_each(|key| self.add_key(key, permit.clone())).map_err(|it| client.mistake(it))
    }

    fn add_key(&mut self, key: Key, permit: Permit) -> Result<(), String> {
        if let Some(index) = self.keys.iter().position(|other| *other == key) {
            let other = &self.permits[index].name;
            return Err(format!("{other:?} has this key already; `dafs keygen` makes another"));
        }
        self.keys.push(key);
        self.permits.push(permit);
        Ok(())
    }
}

fn volume(item: &Field<'_>, volumes: &[(String, PathBuf)]) -> Result<String, ConfigError> {
    let name = item.text()?;
    let names = || volumes.iter().map(|volume| volume.0.as_str());
    if names().any(|known| known == name) {
        return Ok(name);
    }
    let nearest = nearest(&name, names());
    Err(item.mistake(format_args!("unknown volume {name:?}; the nearest is {nearest:?}")))
}
